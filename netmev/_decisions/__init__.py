"""What a seller should do, given any forecast of demand.

In: a `Demand`, with costs, owners, margins and limits. Out: marginal costs and best prices
(`pricing`), and best assortments and what delisting would lose (`assortment`). All of it works on
each chooser's solution of the network (`_forecast.substitution`), never on products x products.

`Terms`, `Buyers` and `Shelf` each hold one part of the population. The searches see only `Crowds`,
`Sellers` and `Shelves`, which add up the parts' answers.
"""
