"""Every size and count at which blockopt changes how it solves, each with its reason.

A threshold changes the effort and never the answer. Sizes count columns, rows or matrix entries, and effort
counts sweeps, rounds or nodes. None counts seconds, so the same call takes the same steps on any machine.
Numerical tolerances are not thresholds, and stand beside the arithmetic that needs them.
"""

from dataclasses import dataclass


@dataclass(slots=True)
class Thresholds:
    # Compiling. These shape the compiled arrays, so a change of one refuses the checkpoints made before it.

    dense_cumsum_terms: int = 200
    """A longer running sum gets columns of its own, in place of a triangle of entries."""
    block_cumsum_terms: int = 12
    """The same within one continuous block, which is solved many times."""
    integer_cumsum_terms: int = 2
    """The same within one integer block, since a MIP solver finds its flow cuts only in a chain."""
    separate_links: int = 200
    """If later stages mention more first-stage entries, sums of these become single links, which need fewer cuts."""
    entries_per_total: int = 4
    """Such a sum must add up this many entries for each of its own."""
    dense_factor_columns: int = 64
    """A sparse Hessian with more columns gets a sparse Cholesky factor, as a dense one grows with their square."""

    # Choosing a route

    small_columns: int = 100
    """A program with no more columns is solved sooner than it is decomposed."""
    brief_columns: int = 10_000
    """Up to this size a MIP solver closes the gap faster than pricing does, so pricing is kept brief."""
    medium_columns: int = 50_000
    """The same with few integers. Beyond it, linear blocks and blocks under many couplings are priced."""
    huge_columns: int = 1_000_000
    """Linear blocks under more than a few couplings are priced only beyond this size."""
    few_integers: int = 200
    """A MIP solver's tree is small with no more integers, whatever the number of columns."""
    few_couplings: int = 200
    """With no more couplings, the bundle method's master problem costs little beside a sweep."""
    many_couplings: int = 1000
    """With more, a step of the bundle method costs about as much as solving a medium program."""
    kernel_convex_columns: int = 30_000
    """A smaller convex program is solved in one call sooner than by pricing, even if kernels solve its blocks."""
    kernel_couplings: int = 10_000
    """With more couplings, not even sweeps by kernels find the prices in time."""
    tiny_block_columns: int = 200
    """A linear block with no more columns costs the master problem less than its columns in the pool would."""
    columns_per_aggregate: int = 5
    """A term that has more than one aggregate for so many columns ties the blocks too closely for pricing."""
    wide_aggregates: int = 150
    """Cuts on more aggregates are dense, and too many of them are needed."""
    compact_entries: int = 20_000
    """Exact models of the terms with no more entries are solved sooner than cuts approach them."""
    benders_entries: int = 100_000
    """A larger extensive form with continuous recourse is left to Benders decomposition to the end."""
    few_recourse_integers: int = 400
    """An extensive form with no more integers is solved sooner than it is cut."""
    dual_decomposition_integers: int = 20_000
    """An extensive form with more integers is bounded by dual decomposition first."""

    # Lagrangian decomposition

    relaxed_sweeps: int = 40
    """Sweeps in which integer blocks answer from their relaxations, which only bring the prices near."""
    quick_sweeps: int = 15
    """Sweeps that sharpen the prices before a heuristic runs."""
    root_sweeps: int = 400
    """Sweeps before branching, where no other algorithm is soon to take over."""
    brief_sweeps: int = 25
    """The sweeps of a brief step. By then the fixings and cuts for the MIP solver are about as good as they get."""
    brief_rounds: int = 4
    """Rounds of 50 sweeps after which a convex program goes to one solver call, if it can."""
    named_method_sweeps: int = 150
    """Without relax=True a named method only starts the search, so it gets this many evaluations at most."""
    named_method_patience: int = 25
    """The same, for evaluations in a row that do not raise the bound by a part of the gap."""
    subgradient_prices: int = 40
    """From so many rows that one block alone can meet, as in assignment, subgradient steps beat the bundle method."""
    prices_per_block: int = 2
    """With other rows they do so only if there are hundreds, and this many for each block."""
    subgradient_rows_per_column: int = 3
    """With more couplings on the average column, they are too alike for steps that scale each price alone."""
    smooth_blocks_per_price: int = 10
    """With so many convex blocks for each price, the dual function is nearly smooth, and BFGS beats the bundle."""
    quasi_newton_steps: int = 60
    """The most BFGS steps. The bundle method goes on from there."""
    quasi_newton_clusters: int = 2
    """Clusters of blocks for each price, whose answers are mixed into a solution. Fewer may not meet the couplings."""
    subgradient_steps: int = 600
    """The most subgradient steps in a row. The bundle method goes on from there."""
    subgradient_dives: int = 12
    """Dives, each from better prices than the last, before the bundle method and its heuristics take over."""
    dive_nodes: int = 16
    """A dive goes back only within so many nodes. Beyond them, better prices help more than going back further."""
    searchable_integers: int = 1000
    """Once reduced costs leave no more integers free, a MIP solver closes the gap sooner than further dives."""
    core_integers: int = 50
    """A dive ends at so many undecided integers, among which a MIP solver chooses better than rounding does."""
    core_columns_per_row: int = 6
    """The cheapest continuous columns of each coupling that the solver sees. Dearer ones are seldom used."""
    lazy_rows: int = 200
    """Of more inequalities, the bundle method's master takes only those that bind or are violated."""
    dense_prices: int = 700
    """With more prices, a general solver beats our dense factorization; with five times as many, if no row is kept."""
    skipping_blocks: int = 200
    """From so many distinct blocks, a sweep skips those that have had nothing new lately."""
    full_sweep_every: int = 6
    """One sweep in so many asks every block all the same, since only such a sweep gives a bound."""
    dive_depth: int = 3
    """Rounds of holding undecided blocks. Deeper dives seldom free another block that matters."""
    branch_and_price_nodes: int = 200
    """Nodes after a named method, before a MIP solver takes over: its cuts and presolve measure faster."""

    # Pricing blocks

    kernel_columns: int = 50_000
    """A block with more columns is not searched for a structure: it is too large for batching to matter."""

    rare_pattern_blocks: int = 4
    """Compiling a decision diagram may not pay for a pattern that fewer blocks have."""

    rare_pattern_columns: int = 2_500
    """Such patterns are compiled all the same, until they add up to this many columns."""

    threaded_columns: int = 100_000
    """Kernels with fewer columns in all run in one thread. On small arrays, threads only contend for Python's lock."""

    batch_columns: int = 250_000
    """A larger batch of blocks is split into pieces of at most this many columns, which workers share."""

    knapsack_table: int = 4_000
    """Integer knapsacks of up to this capacity fill a table. Larger ones keep a list of undominated packings."""

    knapsack_states: int = 20_000
    """A knapsack with more undominated packings goes to the MIP solver."""

    diagram_nodes_per_column: int = 250
    """A block whose decision diagram needs more nodes than this for each column is priced faster another way."""

    diagram_entries: int = 30_000
    """No decision diagram is tried for a block with more matrix entries."""

    diagram_values: int = 64
    """The most values that a column of a decision diagram may take."""

    chain_segments: int = 2_000
    """A chain whose cost-to-go has more linear pieces goes to the MIP solver."""

    band_width: int = 8
    """Convex blocks whose normal equations have a wider band are left to a sparse solver."""

    banded_blocks: int = 24
    """Fewer banded blocks of one pattern than this are solved faster one by one."""

    banded_linear_blocks: int = 1_000
    """Likewise for blocks with a linear cost, where the alternative is a warm simplex method."""

    quick_search_nodes: int = 24
    """Nodes of a block's depth-first search when a short search will do; twice as many before it has a point."""

    warm_search_nodes: int = 200
    """Nodes of a block's depth-first search on its warm LP, before a MIP solver is started."""

    pool_columns_per_kind: int = 40
    """The pool keeps this many columns for each kind of block, and a share of the next two numbers."""

    pool_columns: int = 5_000
    """Columns that the kinds share, so that a few blocks keep many each."""

    pool_columns_per_row: int = 20
    """Further columns that the kinds share, for each priced row."""

    bundle_columns: int = 600
    """From a larger pool, the master takes only the columns that are recent or among their block's best."""

    recent_steps: int = 3
    """A column that mattered is recent for this many steps."""

    # Primal heuristics

    rounding_blocks_per_price: int = 20
    """With so many blocks for each price, rounding the few that mix columns loses little of the gap."""
    sparing_blocks_per_price: int = 10
    """Fewer suffice where cheap sweeps at higher prices can add columns that spare the binding rows."""
    rounding_columns_per_price: int = 10
    """Further columns, those of the least reduced cost, that make up for the rounding."""
    neighbourhood_columns: int = 60_000
    """In a larger program, a block whose integers are settled only mixes its columns, to keep the search small."""

    # Cuts on terms

    root_rounds: int = 60
    """Rounds of cuts on the relaxation before integers, or a brief step's successor, take over."""
    brief_masters: int = 3
    """Mixed-integer master problems of a brief step. If they leave a gap, the exact model is faster."""
    branch_and_cut_integers: int = 100
    """With more integers, a MIP solver's presolve and cuts outweigh its starting afresh in each round."""
    nodes_per_cut: int = 5000
    """After so many nodes without a new cut, the tree is the hard part, and a MIP solver searches it faster."""
    first_offer: int = 16
    """Integral nodes that get LP cuts before the best of them is evaluated exactly, to have a solution."""
    scenario_bundle_integers: int = 250
    """Dual decomposition joins small scenarios up to this size, for a better bound from fewer prices."""
    most_scenario_prices: int = 3000
    """With more prices, dual decomposition takes too many sweeps to pay."""

    # Scenarios

    extensive_entries: int = 2_000_000
    """A larger extensive form is not written out, and neither are more copies of scenarios than fit in it."""
    mean_entries: int = 10_000
    """The mean scenario joins the master only if it is no larger."""
    few_scenarios: int = 5
    """The cuts of fewer scenarios are as cheap as the bound from their mean."""
    batch_entries: int = 40_000
    """Linear scenarios share one LP up to this size. Smaller ones pay more for calls, larger ones for pivots."""
    batched_entries: int = 30_000_000
    """Scenarios with more entries in all would not fit in memory as batches, and are solved one at a time."""
    warm_entries: int = 4_000_000
    """Scenarios that are solved one at a time each keep an LP up to this total size. Beyond it they take turns."""
    least_lp_entries: int = 2_000
    """A warm LP takes at least as much memory as this many entries do."""
    kept_entries: int = 10_000_000
    """Beyond this total size, a scenario's problem is built again whenever it is needed."""
    scenario_search_nodes: int = 12
    """Nodes on a scenario's warm LP before a MIP solver is started, and then before it may use its heuristics."""
    light_scenario_columns: int = 2_000
    """A larger scenario gets a MIP solver's heuristics from the start."""
    cut_groups: int = 100
    """Groups of scenarios with a cut each. More save rounds, but make the master slower than the scenarios."""
    cut_entries: int = 15_000
    """With many links there are fewer groups, so that a round's cuts have no more entries."""
    tree_cut_groups: int = 20
    """The least number of groups, and the number for integer links, whose master is solved at many nodes."""
    multi_cut_scenarios: int = 3_000
    """Under a risk measure with a tail, each scenario has its own cuts up to this number. Beyond it all share one."""
    feasibility_cuts: int = 50
    """The most feasibility cuts that one point earns, the deepest first."""
    idle_rounds: int = 8
    """A cut that has been slack for more rounds of the root loop is dropped."""
    full_round_every: int = 4
    """One round in so many solves every scenario, and not only the tail, and checks their decisions."""
    sample_scenarios: int = 100
    """The root loop starts from the solution of a sample of this size, if there are several times as many."""
    sample_links: int = 20
    """With fewer links, the root loop takes too few rounds for a sample to pay."""
    stage_parts: int = 50
    """The separable relaxation merges neighbouring parts down to this many, since each is a term of its own."""
    link_digits: int = 12
    """Integer links are written in binary digits if that takes no more. Integer L-shaped cuts may visit them all."""
    enumerated_decisions: int = 64
    """A scenario with no more integer points, and no continuous column, is solved by trying them all."""
    priced_stage_blocks: int = 10
    """A last stage with this many integer blocks is solved by pricing them, if it has many integers too."""
    priced_stage_integers: int = 1_600
    """That number of integers. With fewer, a MIP solver is faster than pricing."""
    priced_scenarios_per_worker: int = 3
    """With fewer, priced scenarios gain more from solving their blocks in parallel."""
    pooling_scenarios: int = 12
    """Priced scenarios that a worker solves before the workers pool their columns."""

    # Worst cases

    counterpart_entries: int = 200_000
    """The most entries that listed scenarios may add to a robust counterpart. A dualized set may add five-fold."""
    counterpart_arcs: int = 2_000
    """The most arcs of state spaces, over all rows, that a robust counterpart may hold."""
    small_model_entries: int = 20_000
    """An exact model of a worst case over listed members is used from the start, if it has no more entries."""
    small_model_members: int = 64
    """The same limit in members."""
    small_model_arcs: int = 400
    """The same limit for the longest-path model of a state space."""
    modelled_members: int = 1024
    """With more listed members, a worst case has no exact model at all."""
    listed_vertices: int = 2**16
    """The most members at which a loss with a formula is evaluated to find its worst case."""
    listed_entries: int = 20_000_000
    """The most numbers that such an enumeration may touch."""
    solved_vertices: int = 2**10
    """The most members where each takes a solve, and nothing else is exact."""
    few_vertices: int = 2**7
    """The most members where each takes a solve, and a search would be exact too."""
    tabulated_vertices: int = 4096
    """The most members at which a nonlinear function of the data is tabulated."""
    averaged_scenarios: int = 20_000
    """The most scenarios over which a nonlinear cost under affine rules is averaged."""
    corner_entries: int = 6
    """The most entries of boxes that one period of a separable loss may read, since all their corners are tried."""
    expanded_pieces: int = 64
    """The most pieces into which a sum of maxima is multiplied out for an exact model."""
    row_pieces: int = 16
    """The same for a constraint, or for a cost over a box. Beyond it, other methods are tried first."""
    nested_pieces: int = 256
    """The most pieces that unfolding one nested maximum may make."""
    disjunctive_entries: int = 100_000
    """The most pieces times data for which a mixed-integer program gives each piece its own copy of the set."""
    listed_choices: int = 4096
    """So many choices of pieces are tried at once, where the support function has a formula."""
    piece_nodes: int = 2000
    """Nodes of the search over pieces, after which the worst case is left two-sided."""
    semidefinite_nodes: int = 150
    """The same limit where each node solves a semidefinite relaxation."""
    heavy_copy_entries: int = 500
    """A recourse with more entries adds one copy a round, and its masters are not regularized."""

    # Two-stage robust models

    ascent_starts: int = 3
    """A local search for the worst case starts from so many of the worst known members, and as many random ones."""
    rounding_nodes: int = 50
    """Nodes of the search for a first plan among those that agree with the continuous relaxation."""
    linked_periods: int = 4
    """The relaxation by period drops a row that links more periods, since it implies little within each."""
    full_policy_coefficients: int = 600
    """With no more coefficients, a policy that bounds a worst case moves every column, and not just those in use."""
    dense_policy_coefficients: int = 5000
    """With more, each column of such a policy first follows only the data of its own period."""
    most_policy_coefficients: int = 20_000
    """With no more, it follows the neighbouring periods too if that bound is too high."""
    policy_probes: int = 32
    """Solves of the recourse in each direction, at extreme members, that find the columns in use."""
    subset_trial_nodes: int = 8
    """Subsets bounded by policies. After these, a big-M search takes over unless the bound keeps falling."""
    policy_entries_per_solve: int = 2
    """Once the policies' problems add up to so many entries for each vertex of the set, the vertices are enumerated."""
    enumerated_vertices: int = 2**18
    """The most vertices that are enumerated so, or in place of a big-M search."""
    subset_nodes: int = 200
    """The most subsets of a set that has no big-M search. The worst case is then left two-sided."""
    subset_entries: int = 400_000
    """The same limit, in matrix entries of the policies' problems."""

    # Dual dynamic programming

    stage_outcomes: int = 10_000
    """The most outcomes that may follow one node, such as the vertices of one period's box."""
    horizon_outcomes: int = 500_000
    """The most outcomes over all nodes and stages."""
    cornered_states: int = 8
    """The inner approximation starts from the corners of a box if the state has no more entries."""
    covering_points: int = 16
    """About how many points a pass adds to widen the hull of one node's inner approximation."""
    infeasible_outcomes: int = 3
    """The most infeasible outcomes that give a cut at one state."""
    sampled_paths: int = 4
    """The most random paths of one pass. More share a stage's solves better, but see older cuts."""
    linear_paths: int = 64
    """The same for linear stages, whose many cases are solved side by side."""
    light_paths: int = 16
    """The fewest states that a pass takes where linear stages have few outcomes."""
    point_growth: float = 1.5
    """A pass over the inner approximation adds up to this many points for each that it has."""
    candidates_per_point: int = 5
    """For linear stages it chooses each among this many visited states."""
    least_sampling_share: float = 0.6
    """Random paths get at least this share of the work, since good points need good cuts. Few outcomes halve it."""
    few_outcomes: int = 16
    """Linear stages with no more outcomes take many paths at once, and get cuts at their points too."""
    pass_turn: float = 0.1
    """One kind of pass goes on until it has added this share to the work so far."""
    least_pass_share: float = 0.05
    """A kind of pass that has had less of the work goes next, however little it last gained."""
    idle_passes: int = 10
    """The run stalls after this many passes along the gap, with nothing learnt since the first."""
    least_passes: int = 30
    """A run with integer stages, or without a value, is not given up before this many paths."""
    stalled_gain: float = 0.02
    """It stalls once doubling the work closes less than this share of the gap."""
    confined_policy_gap: float = 0.05
    """With integer stages, the policy of the inner approximation is returned only if proven within this gap."""
    weak_cut_gain: float = 1e-3
    """A Lagrangian cut replaces one from the relaxation that raises the cost to go by less than this share."""
    lagrangian_cut_steps: int = 6
    """The most integer solves for one outcome of one Lagrangian cut."""
    planned_stage_integers: int = 200
    """A stage with more integer columns in its blocks is planned as a model of its own, and may be priced."""
    shared_cases: int = 40
    """A worker is given at least the work of this many small linear programs."""
    warm_stage_problems: int = 256
    """The most linear programs that a worker keeps warm for one stage."""
    side_by_side_cases: int = 800
    """With this many right-hand sides, one linear program is solved for all of them at once on dense bases."""
    side_by_side_rows: int = 48
    """Dense bases pay only up to this many rows."""

    # Ambiguous distributions and chance constraints

    transport_pairs: int = 40_000
    """A Wasserstein ball on listed points is written out up to this many pairs of them, and else known by cuts."""
    transport_grid_entries: int = 2
    """A cost of so few entries of a box is copied at each of the 3**n points where a worst distribution can be."""
    transport_entries: int = 200_000
    """The largest exact model of a worst distribution over a support that is not a list of scenarios."""
    distribution_pieces: int = 1_024
    """A cost is written as the largest of its affine pieces if they are no more."""
    dual_vertex_columns: int = 20
    """The pieces of a linear program are sought among the vertices of its dual if it has no more columns."""
    dual_vertex_bases: int = 20_000
    """And if its dual has no more bases to try."""
    independent_points: int = 64
    """Beyond this, the worst distributions of separate entries are joined by a linear program, not independently."""
    chance_scenarios: int = 100_000
    """The most combinations of scenarios that a chance constraint lists."""

    # Uncertainty sets

    tight_set_entries: int = 24
    """A set of constraints with no more entries gets its exact bounding box, at two solves an entry."""

    listed_set_members: int = 6_000
    """A set with integer variables and no more members is listed, so that its support function needs no solve."""

    set_listing_solves: int = 2_000
    """The most LP solves spent on listing a set's members or vertices."""

    vertex_listing_work: int = 12_800_000
    """A polyhedron's vertices are listed if its bases times its squared dimension come to no more."""

    hull_dimensions: int = 6
    """Otherwise, those of a polyhedral set with no more entries are found by growing a convex hull."""

    set_search_nodes: int = 2_000
    """After so many nodes, a worst case over a budget set and an ellipsoid is left two-sided."""

    state_space_arcs: int = 10_000_000
    """A state space with more arcs between its (node, budget used) states is refused, to spare the memory."""

    # Solvers

    large_lp_entries: int = 20_000
    """A linear problem with more entries gains from presolve, and runs on a thread that a stop can leave behind."""

    watched_conic_entries: int = 5_000
    """A conic problem with more entries may take long, so it runs on such a thread too."""

    interior_rows: int = 2_000
    """From this many rows, a linear program with many free columns starts with an interior point method."""

    interior_free_share: float = 0.1
    """That many free columns. Each must enter the basis, and absolute values and robust rows make them degenerate."""

    interior_line: int = 5_000
    """A row or a column with this many entries makes each simplex step slow, so an interior point method goes first."""

    simplex_patience: int = 2
    """Simplex steps for each row of a large program, after which an interior point method takes over."""

    direct_fill: float = 3.0
    """Up to this ratio of factor to matrix, a direct interior point method beats one with iterative solves."""

    fill_probe_entries: int = 1_000_000
    """That ratio is computed only up to this many entries, since nothing can interrupt the computation."""

    cutoff_check_nodes: int = 10
    """A search that finds no point below its cutoff is repeated without presolve for this many nodes."""

    big_m_branches: int = 40
    """The most integers on which one solve branches by itself, because a big-M is beyond the solver's tolerance."""

    first_order_matrix: int = 30
    """From this order of a semidefinite cone, a first-order method beats an interior point method."""

    # Checking results

    checked_constraints: int = 500
    """So many linear constraints, and so many of scenarios, are checked in CVXPY's terms as well as in arrays."""

    checked_tree_scenarios: int = 200
    """Reading a scenario of a deeper tree can solve all its nodes again, so a larger one is checked as arrays."""

    second_opinion_nodes: int = 1_000
    """The search that confirms "infeasible" or "unbounded" gives way to another algorithm after this many nodes."""


THRESHOLDS = Thresholds()
