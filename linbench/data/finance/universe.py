"""The paper's market: 194 US stocks, in its order and under its sector labels, and its dates."""

import datetime

START, END = datetime.date(2021, 11, 10), datetime.date(2024, 12, 30)
TRADING_DAYS = 788

_MEMBERS = {
    "Technology": """
        AAPL MSFT GOOGL AMZN META TSLA NVDA NFLX ADBE CRM ORCL INTC AMD QCOM
        AVGO TXN AMAT LRCX KLAC MRVL
    """,
    "Finance": """
        JPM BAC WFC C GS MS BK USB PNC TFC COF AXP V MA PYPL BRK-B BLK SPGI
        ICE CME
    """,
    "Healthcare": """
        JNJ PFE UNH ABT TMO DHR BMY MRK ABBV AMGN GILD BIIB REGN VRTX ILMN
        ISRG SYK BSX MDT EW
    """,
    "Consumer Discretionary": """
        HD MCD NKE SBUX TJX LOW BKNG ABNB DIS CMCSA VZ T CHTR TMUS ROKU SPOT
        UBER
    """,
    "Consumer Staples": """
        PG KO PEP WMT COST CL KMB GIS K CPB TSN HRL SJM CAG MKC CLX CHD EL
        ULTA TGT
    """,
    "Industrials": """
        BA CAT DE GE HON UPS FDX LMT RTX NOC MMM EMR ETN ITW PH CMI ROK DOV
        FTV XYL
    """,
    "Energy/Utilities": """
        XOM CVX COP EOG VLO MPC PSX KMI OKE NEE DUK SO AEP EXC XEL PEG ED AWK
        ATO
    """,
    "Materials": """
        LIN APD ECL SHW FCX NEM FMC LYB DD DOW PPG NUE STLD MLM VMC PKG IP SON
        AVY
    """,
    "Real Estate": """
        AMT PLD CCI EQIX SPG O WELL AVB EQR DLR BXP VTR ARE MAA UDR CPT KIM
        REG FRT BRX
    """,
    "Communication Services": """
        SNAP PINS MTCH IAC FOXA PARA WBD LUMN SIRI
    """,
    "Emerging": """
        SHOP ZM DOCU OKTA SNOW PLTR RBLX HOOD COIN RIVN
    """,
}
SECTORS = {ticker: sector for sector, members in _MEMBERS.items() for ticker in members.split()}
