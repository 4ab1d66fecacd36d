cdef void fill_panel(nm_panel *p, panel) except *:
    """See `_kernels.panel` for the arguments."""
    sheet, form = panel.sheet, panel.form
    p.start, p.situation = longs(sheet.start), ints(sheet.situation)
    p.row, p.times = ints(sheet.row), doubles(sheet.times)
    p.rows, p.most_nests = len(sheet.open), sheet.most_nests
    p.most_nodes, p.most_arcs = sheet.most_nodes, sheet.most_arcs
    p.row_start, p.open = longs(sheet.row_start), octets(sheet.open)
    p.alternative = ints(sheet.alternative)

    p.is_logit, p.columns, p.coefficients = form.is_logit, form.columns, form.coefficients
    p.alike, p.personal = form.alike, form.personal
    p.cell, p.cells = ints(sheet.cell), sheet.cells
    if form.rest is not None:
        fill_program(&p.rest, form.rest)
    p.x, p.rest_x, p.y = doubles(form.x), doubles(form.rest_x), doubles(form.y)
    p.term_start, p.term_coefficient = ints(form.term_start), ints(form.term_coefficient)
    p.term_base, p.term_scaled = doubles(form.term_base), octets(form.term_scaled)
    p.y_stride = len(form.term_coefficient) if len(form.y) > len(form.term_coefficient) else 0
    p.slots, p.slot_coefficient = len(form.slot_coefficient), ints(form.slot_coefficient)
    p.slot_variable, p.slot_x = ints(form.slot_variable), doubles(form.slot_x)
    p.entries, p.entry = len(form.entry) // 2, ints(form.entry)
    p.seconds, p.second = len(form.second) // 3, ints(form.second)

    p.draws, p.loglikelihood = panel.draws, doubles(panel.loglikelihood)
    p.score, p.dispersion = doubles(panel.score), doubles(panel.dispersion)
    p.frozen, p.weight = doubles(panel.frozen), doubles(panel.weight)
    p.early, p.early_draws = doubles(panel.early), panel.early_draws
    p.forecast, p.tangents = panel.forecast, panel.tangents
    p.low, p.high, p.by_draw = panel.low, panel.high, doubles(panel.by_draw)
