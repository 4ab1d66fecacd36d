"""Mixed logit in xlogit, on the CPU."""

from xlogit import MixedLogit

LIBRARIES = ["xlogit", "numpy"]


def electricity(long, draws, **settings):
    """Its default standard errors come from the scores alone: the cheapest that it has."""

    def fit():
        model, columns = MixedLogit(), ["pf", "cl", "loc", "wk", "tod", "seas"]
        model.fit(
            long[columns],
            long.choice,
            columns,
            alts=long.alt,
            ids=long.chid,
            panels=long.id,
            randvars=dict.fromkeys(columns, "n"),
            n_draws=int(draws.number[0]),
            verbose=0,
            **settings,
        )
        if not model.convergence:
            raise RuntimeError(model.estimation_message)
        estimates, errors = (
            dict(zip(model.coeff_names, x, strict=True)) for x in (model.coeff_, model.stderr)
        )
        return model.loglikelihood, estimates, errors

    return fit
