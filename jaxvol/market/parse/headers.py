"""What vendors call each column."""

import functools
import re
import unicodedata
from typing import NamedTuple

from jaxvol.tables.text import clean

# Spelt without case, accents, spaces or punctuation. Where a file has several, the earliest here wins.
SYNONYMS = {
    "strike": "strike strikeprice strikes k exerciseprice strikepr strikepx strkpric basispreis "
    "ausubungspreis prixdexercice 行权价 行权价格",
    "type": "optiontype callput putcall cpflag cp pc right type contracttype opttype optiontyp optntp "
    "putcallindicator callputflag callorput putorcall typ kind flag side 类型 期权类型 认购认沽",
    "is_call": "iscall",
    "expiry": "expiry expiration expirationdate expirydate expdate exdate expirdate expiredate expirydt "
    "xprydt optionexpiration maturitydate expires exp expirationtimestamp expiryts expireunix "
    "lasttradedateorcontractmonth verfall verfallstag verfallsdatum falligkeit echeance 到期日",
    "maturity": "maturity t ttm tau tte timetomaturity timetoexpiry timetoexpiration exptime exptimes "
    "tenor term laufzeit restlaufzeit",
    "years": "years yte yearfrac yearfraction yearstoexpiry yearstomaturity yearstoexpiration",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity daystoexp dtm daysleft",
    "date": "date quotedate tradedate datadate valuedate valuationdate pricingdate pricedate asof asofdate "
    "businessdate snapshotdate traddt quotedatetime quotereadtime quotetime quoteunixtime datetime "
    "timestamp snapshottime windowstart datum handelstag 日期 交易日期",
    "last_trade": "lasttradedate lasttradetime lasttradedatetime lasttraded time",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid bid1545 bideod closebid lastquotebid bids "
    "geld geldkurs 买价",
    "ask": "ask askprice bestask bestoffer bestaskprice offer offerprice askpx pxask ask1545 askeod "
    "closeask lastquoteask asks brief briefkurs 卖价",
    "price": "price mid midprice midpoint optionprice marketprice premium mark markprice meanprice "
    "pxmid lastquotemidpoint preis prix",
    "last": "settlementprice settleprice settle settlepr sttlmpric dailysettlementprice dailysettlemprice "
    "abrechnungspreis close closeprice closingprice clspric dayclose last lastprice lastsale ltp "
    "lasttradeprice pxlast letzter 结算价 收盘价 最新价",
    "iv": "iv impliedvol impliedvolatility impvol implvol implvolatility markiv midiv ivmid ivol "
    "impliedvolatility1545 marketiv marketvol blackvol volatility sigma vol 隐含波动率",
    "spot": "spot spotprice s s0 underlyinglast underlyingclose underlyingspot underlyingvalue stockprice "
    "stockpriceclose stkpx indexprice indexlevel spotref activeunderlyingprice activeunderlyingprice1545 "
    "underlyingassetprice undprice undrlygpric underlyingmid 标的价格",
    "underlying_price": "underlyingprice",  # the spot, except on coin exchanges, where it is the forward
    "forward": "forward forwardprice fwd fwdprice f futuresprice futureprice",
    "rate": "rate r riskfreerate interestrate riskfree rf rfr zerorate termrate termrates rates zins",
    "dividend_yield": "dividendyield q divyield",
    "discount": "discount discountfactor df",
    "weight": "weight weights",
    "underlying": "underlying underlyingsymbol underlyingticker underlyingassetticker actsymbol "
    "undsymbol tckrsymb basiswert secid",
    "root": "root optionrootsymbol rootsymbol tradingclass",
    "symbol": "optionsymbol contractsymbol optionroot instrumentname contractname localsymbol occsymbol "
    "optionticker contract instrument instid symbol ticker description product",
    "style": "style exercisestyle exercise exercisetype optionstyle",
    "settlement": "amsettlement settlementtime settlementtype settlement",
    "row": "row",
    "jaxvol_format": "jaxvolformat",
}
_FIELDS = {word: (name, rank) for name, words in SYNONYMS.items() for rank, word in enumerate(words.split())}
_SIDES = {
    **dict.fromkeys(("call", "calls", "c", "ce"), "call"),
    **dict.fromkeys(("put", "puts", "p", "pe"), "put"),
}
_UNITS = {
    **dict.fromkeys(("%", "pct", "percent"), "percent"),
    **dict.fromkeys(("d", "day", "days"), "days"),
    **dict.fromkeys(("month", "months"), "months"),
    **dict.fromkeys(("y", "yr", "yrs", "year", "years"), "years"),
    **dict.fromkeys(("usd", "eur", "gbp", "inr", "decimal"), ""),
}
_UNIT_OF = {
    "percent": ("iv", "rate", "dividend_yield"),
    **dict.fromkeys(("days", "months", "years"), ("maturity", "expiry", "days", "years")),
}
BARE_SIDE = 100  # the rank of a header that says only "Calls" or "Puts"
PER_SIDE = ("bid", "ask", "price", "last", "iv", "symbol", "weight", "last_trade")


class Header(NamedTuple):
    field: str
    rank: int = 0
    side: str = ""  # "call" or "put" in a header such as C_BID
    unit: str = ""  # from a header such as "IV (%)"


def _words(text: str) -> list[str]:
    plain = "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))
    return re.findall(r"[^\W_]+|%", plain.casefold())


def _lookup(words: list[str]) -> Header | None:
    key = "".join(words)
    if key in _FIELDS:
        return Header(*_FIELDS[key])
    if key in ("call", "calls", "put", "puts"):  # holds symbols or prices; the cells will tell
        return Header("symbol", BARE_SIDE, _SIDES[key])
    if len(words) > 1 and words[-1] in _UNITS:
        found, unit = _lookup(words[:-2] if words[-2] == "in" else words[:-1]), _UNITS[words[-1]]
        if found and (not unit or found.field in _UNIT_OF[unit]):
            return found._replace(unit=unit)
    prefixed = [(words[0], "".join(words[1:])), (words[-1], "".join(words[:-1]))] if words else []
    prefixed += [(side, key.removeprefix(side)) for side in _SIDES if key.startswith(side)]
    for side, rest in prefixed:
        if side in _SIDES and rest in _FIELDS and _FIELDS[rest][0] in PER_SIDE:
            return Header(*_FIELDS[rest], _SIDES[side])
    return None


@functools.lru_cache(maxsize=4096)
def recognise(header: str) -> Header | None:
    """The field that a column holds, judging by its header alone."""
    text = clean(header)[:100]
    text = re.sub(r"^details\.|\.\d$", "", text)  # flattened JSON, and pandas' name for a second "Bid"
    found = _lookup(_words(text))
    if found is None:  # a remark in brackets, as in "Last Trade Date (EDT)"
        found = _lookup(_words(re.sub(r"(?<=\w)\s*[(\[][^%)\]]*[)\]]$", "", text)))
    return found
