/* The vectorised kernels as one unit. The build compiles it once for each instruction set,
 * with NM_ISA naming the set. */
#include "situation/workspace.h"

#include "utility/elementwise.c"
#include "mixing/normal.c"
#include "utility/program.c"
#include "situation/tile.c"
#include "situation/cycles.c"
#include "situation/values.c"
#include "situation/flows.c"
#include "situation/gradient.c"
#include "situation/hessian_leaves.c"
#include "situation/hessian_nests.c"
#include "situation/hessian_blocks.c"
#include "situation/rows.c"
#include "forecast/elasticities.c"
#include "forecast/forecast.c"
#include "forecast/simulate.c"
#include "situation/linearise.c"
#include "situation/product.c"
#include "situation/prepare.c"
#include "lanes.h"
#include "mixing/person.h"
#include "mixing/lane_levels.c"
#include "mixing/lane_logit.c"
#include "mixing/lane_values.c"
#include "mixing/lane_network.c"
#include "mixing/lane_forecast.c"
#include "mixing/panel.c"
#include "mixing/classes.c"
#include "mixing/run_panel.c"
#include "mixing/draws.c"
#include "many_situations/survey.c"
#include "many_situations/abreast.c"
#include "situation/solve.c"
#include "routes/route_solves.c"
#include "routes/route_acyclic.c"
#include "routes/route_values.c"
#include "routes/routes.c"
#include "routes/wide.c"
#include "routes/panels.c"
#include "routes/pairs.c"

#define TABLE(isa)                                                                                 \
    const nm_kernels nm_kernels_##isa = {                                                          \
        #isa,          LANES,      workspace_new, workspace_free, apply,      normal_quantiles,    \
        sobol_normals, move_draws, run,           run_split,      run_routes, run_pairs}
#define EXPANDED_TABLE(isa) TABLE(isa)

EXPANDED_TABLE(NM_ISA);
