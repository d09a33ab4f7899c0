"""What vendors call each column, and each type of option."""

# Spelt without case, accents, spaces or punctuation. Where a file has several, the earliest here wins.
SYNONYMS = {
    "strike": "strike strikeprice strikes k exerciseprice strikepr strikepx strkpric basispreis "
    "ausubungspreis prixdexercice 行权价 行权价格 strk implstrike exercisepx exerprice execprice execprc "
    "执行价 执行价格 履约价 履約價 履約價格 행사가 행사가격 権利行使価格 precoexercicio precodeexercicio "
    "exrcpric preciodeejercicio precioejercicio prezzodiesercizio uitoefenprijs страйк 行使價 行使价",
    "moneyness": "moneyness forwardmoneyness fwdmoneyness spotmoneyness kf ks relativestrike strikepct",
    "delta": "delta calldelta putdelta",
    "type": "optiontype callput putcall cpflag cp pc right type contracttype opttype optiontyp optntp "
    "putcallindicator callputflag callorput putorcall typ kind flag side 类型 期权类型 认购认沽 看涨看跌 "
    "看涨看跌类型 合约类型 買賣權 권리유형 콜풋 rghttpnm",
    "is_call": "iscall",
    "expiry": "expiry expiration expirationdate expirydate expdate exdate expirdate expiredate expirydt "
    "xprydt optionexpiration maturitydate expires exp expirationtimestamp expiryts expireunix "
    "lasttradedateorcontractmonth verfall verfallstag verfallsdatum falligkeit echeance 到期日 expire "
    "expirationtime expirytime expirytimestamp exercisedate matdate enddate 到期日期 行权日 行权日期 "
    "最后交易日 만기일 만기 최종거래일 満期日 duedate contractmonth expirymonth vencimento vencimiento "
    "scadenza expiratie экспирация датаэкспирации 到期月份 合約月份 限月",
    "maturity": "maturity t ttm tau tte timetomaturity timetoexpiry timetoexpiration exptime exptimes "
    "tenor term laufzeit restlaufzeit maturities tenors expiries 期限 剩余期限 잔존만기",
    "years": "years yte yearfrac yearfraction yearstoexpiry yearstomaturity yearstoexpiration",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity daystoexp dtm daysleft "
    "daysuntilexpiration daysremaining remainingdays 剩余天数 到期天数 剩余日 잔존일수 잔존일",
    "date": "date quotedate tradedate datadate valuedate valuationdate pricingdate pricedate asof asofdate "
    "businessdate snapshotdate traddt quotedatetime quotereadtime quotetime quoteunixtime datetime "
    "timestamp snapshottime windowstart datum handelstag 日期 交易日期 actdate tradingdate tradingday "
    "tradeday obsdate observationdate cobdate regularmarkettime usout creationtimestamp 交易日 일자 날짜 "
    "기준일 기준일자 거래일 거래일자 basdd 取引日 effectivedate reportdate rptdt bizdt snapdate",
    "last_trade": "lasttradedate lasttradetime lasttradedatetime lasttraded time lastquotelastupdated "
    "daylastupdated lastupdated",
    "bid": "bid bidprice bestbid bestbidprice bidpx pxbid bid1545 bideod closebid lastquotebid bids geld "
    "geldkurs 买价 bidprc buyprice 买入价 买一价 買價 매수호가 bidpric bestbidpric 最佳買價 最後最佳買價 "
    "買入價 買気配",
    "ask": "ask askprice bestask bestoffer bestaskprice offer offerprice askpx pxask ask1545 askeod "
    "closeask lastquoteask asks brief briefkurs 卖价 askprc sellprice 卖出价 卖一价 賣價 매도호가 askpric "
    "bestaskpric 最佳賣價 最後最佳賣價 賣出價 売気配",
    "price": "price mid midprice midpoint optionprice marketprice premium mark markprice meanprice pxmid "
    "lastquotemidpoint preis prix implpremium prices optionpremium optionvalue 价格 权利金 가격 中价 "
    "中间价",
    "last": "settlementprice settleprice settle settlepr sttlmpric dailysettlementprice dailysettlemprice "
    "abrechnungspreis close closeprice closingprice clspric dayclose last lastprice lastsale ltp "
    "lasttradeprice pxlast letzter 结算价 收盘价 最新价 今结算 今收盘 現價 现价 結算價 收盤價 정산가 종가 "
    "현재가 tddclsprc 清算価格 終値 lastpric lasttrade ultimo dernier cloture fechamento cierre chiusura "
    "schlusskurs 收市 收市價 現在値",
    "iv": "iv impliedvol impliedvolatility impvol implvol implvolatility markiv midiv ivmid ivol "
    "impliedvolatility1545 marketiv marketvol blackvol volatility sigma vol 隐含波动率 impvolt midvol "
    "隱含波動率 내재변동성 ivm volatilite volatilitat 引伸波幅",
    "spot": "spot spotprice s s0 underlyinglast underlyingclose underlyingspot underlyingvalue stockprice "
    "stockpriceclose stkpx indexprice indexlevel spotref activeunderlyingprice activeunderlyingprice1545 "
    "underlyingassetprice undprice undrlygpric underlyingmid 标的价格 regularmarketprice currentprice "
    "underlyingassetvalue underlyinglastprice spotrate fxspot 标的收盘价 标的现价 기초자산가격 현물가",
    "underlying_price": "underlyingprice",  # the spot, except on coin exchanges, where it is the forward
    "forward": "forward forwardprice fwd fwdprice f futuresprice futureprice implfwd impliedforward "
    "impliedfwd impfwd forwards outright 远期价格",
    "rate": "rate r riskfreerate interestrate riskfree rf rfr zerorate termrate termrates rates zins rd "
    "domesticrate 无风险利率 利率 무위험이자율 rdom",
    "dividend_yield": "dividendyield q divyield implyld impliedyield impldvd divyld foreignrate 股息率 "
    "배당수익률 rfor",
    "discount": "discount discountfactor df",
    "volume": "volume contracts totalvolume tradedvolume totaltradedvolume ttltradgvol volm volumen umsatz "
    "成交量 成交 거래량 acctrdvol 出来高",
    "weight": "weight weights",
    "underlying": "underlying underlyingsymbol underlyingticker underlyingassetticker actsymbol undsymbol "
    "tckrsymb basiswert secid uscode underlyingcode 标的 标的代码 标的名称 기초자산",
    "root": "root optionrootsymbol rootsymbol tradingclass",
    "symbol": "optionsymbol contractsymbol optionroot instrumentname contractname localsymbol occsymbol "
    "optionticker contract instrument instid symbol ticker description product option 合约简称 合约名称 "
    "合约代码 종목명 isunm",
    "style": "style exercisestyle exercise exercisetype optionstyle",
    "settlement": "amsettlement settlementtime settlementtype settlement amsetflag",
    "row": "row",
    "dividends": "jaxvoldividends",
    "cash_until": "jaxvolcashuntil",
    "jaxvol_format": "jaxvolformat",
}
CALLS = "c call calls ce kauf 认购 看涨 看涨期权 认购期权 買權 認購 콜 콜옵션 コール"
PUTS = "p put puts pe verkauf 认沽 看跌 看跌期权 认沽期权 賣權 認沽 풋 풋옵션 プット"

#: Words that give a longer header the meaning of a field, though they are no header by themselves.
PARTS = {
    "strike": "exercise",
    "spot": "stock index und equity",
    "date": "updated update quote quoted snapshot fetched downloaded retrieved collected scraped captured",
    "rate": "libor sofr euribor shibor selic tbill treasury",
    "dividend_yield": "foreign",
    "dividends": "div dividend dividends",  # a yield only if the header also says so, since it may be cash
    "trading-days": "business trading working bus",
}
#: Words that mark a column as none of ours, whatever else its header says: "Bid Size", "Ex-Dividend Date".
OTHER_THINGS = (
    "size sz qty quantity amount count orders oi openinterest openint turnover multiplier id exch exchange "
    "change chg chng net diff spread distance tick delta gamma theta vega rho high low open prev previous pre "
    "prior theo theoretical model intrinsic extrinsic hist historical his realized rank ratio fx fee funding "
    "borrow repo growth inflation squared r2 since ago held "
    "list listing listed issue first start creation created exdividend earnings delivery next "
    "前 昨 涨跌 漲跌 最高 最低 开盘 開盤 持仓 上市 理论 理論 买量 卖量 전일"
)
