"""Does your network beat the best linear map of the same rank?"""

__version__ = "0.1.0"
