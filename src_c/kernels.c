/* The vectorised kernels as one unit. The build compiles it once for each instruction set,
 * with NM_ISA naming the set. */
#include "workspace.h"

#include "elementwise.c"
#include "normal.c"
#include "program.c"
#include "tile.c"
#include "cycles.c"
#include "values.c"
#include "flows.c"
#include "gradient.c"
#include "hessian_leaves.c"
#include "hessian_nests.c"
#include "elasticities.c"
#include "forecast.c"
#include "simulate.c"
#include "prepare.c"
#include "lanes.h"
#include "lane_logit.c"
#include "lane_network.c"
#include "panel.c"
#include "survey.c"
#include "abreast.c"
#include "solve.c"
#include "route_solves.c"
#include "route_values.c"
#include "routes.c"

#define TABLE(isa)                                                                                 \
    const nm_kernels nm_kernels_##isa = {                                                          \
        #isa, workspace_new, workspace_free, apply, normal_quantiles, run, run_split, run_routes}
#define EXPANDED_TABLE(isa) TABLE(isa)

EXPANDED_TABLE(NM_ISA);
