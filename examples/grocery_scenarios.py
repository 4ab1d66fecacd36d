"""A price rise and a delisting, on the model of grocery.py."""

import time

from grocery import ABOUT, choice_data, cross_nested, load


def main() -> None:
    print(ABOUT)
    purchases, products, offers = load()
    data = choice_data(purchases, products, offers)
    began = time.perf_counter()
    fit = cross_nested(products).fit(data, constants=True)
    print(f"{fit.summary()}\nFitted in {time.perf_counter() - began:.0f} s.\n")

    drinks = products[products.category == "SOFT DRINKS"].set_index("product_id")
    drinks["share"] = fit.shares(data)
    maker = int(drinks.groupby("maker").share.sum().idxmax())
    print(f"Maker {maker} raises the prices of its soft drinks by 10%.")
    rise = data.assign(
        price=f"price * where(category == 'SOFT DRINKS' and maker == {maker}, 1.1, 1)"
    )
    is_drink, is_theirs = products.category == "SOFT DRINKS", products.maker == maker
    group = is_drink.map({True: "soft drinks", False: "other products"}) + is_theirs.map(
        {True: ", theirs", False: ", rivals'"}
    )
    print(fit.compare(data, rise, by=group.set_axis(products.product_id)), "(in utility)\n")

    best = drinks.share.idxmax()
    print(f"Product {best}, the best-selling soft drink, is delisted.")
    print(
        f"Its own price elasticity is {fit.own_elasticities(data, 'price')[best]:.3f}. Its buyers go to:"
    )
    print(fit.diversion(data, best, by="category").nlargest(5).round(4).to_string())


if __name__ == "__main__":
    main()
