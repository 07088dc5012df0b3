/*
 * foreign_plan.c
 *	  Finds the conditions of a query that narrow a scan of sandbox_metrics or metric_samples.
 *
 * They only choose blocks.  The executor still checks each row against all of them.
 */
#include "postgres.h"

#include "access/stratnum.h"
#include "access/table.h"
#include "catalog/pg_operator.h"
#include "catalog/pg_type.h"
#include "nodes/nodeFuncs.h"
#include "optimizer/clauses.h"
#include "optimizer/cost.h"
#include "optimizer/optimizer.h"
#include "optimizer/pathnode.h"
#include "optimizer/paths.h"
#include "optimizer/planmain.h"
#include "optimizer/restrictinfo.h"
#include "parser/parsetree.h"
#include "storage/bufmgr.h"
#include "utils/lsyscache.h"
#include "utils/rel.h"
#include "utils/typcache.h"

#include "pg/access.h"
#include "storage/scan/foreign_table.h"

#define USUAL_BYTES_PER_ROW 4

/* Do not let a table that is empty now get a plan that only suits an empty one. */
#define MIN_ESTIMATED_ROWS 100000
#define SEEK_COST 1.0

/* What an equality on this node would bound, if it is a column of the table. */
static Bound
column_bound(PlannerInfo *root, const RelOptInfo *rel, const Node *node)
{
	static const struct
	{
		const char *name;
		Bound bound;
	} columns[] = {{"ts", BOUND_AT},
				   {"workspace_id", BOUND_WORKSPACE},
				   {"source", BOUND_SOURCE},
				   {"sandbox_id", BOUND_KEY},
				   {"name", BOUND_KEY}};
	const Var *var = (const Var *) node;
	const char *name;

	if (!IsA(node, Var) || (Index) var->varno != rel->relid || var->varlevelsup != 0 ||
		var->varattno <= 0)
		return BOUND_NONE;
	name = get_attname(planner_rt_fetch(rel->relid, root)->relid, var->varattno, false);
	for (size_t i = 0; i < lengthof(columns); i++)
	{
		if (strcmp(name, columns[i].name) == 0)
			return columns[i].bound;
	}
	return BOUND_NONE;
}

/* Does it have one value for a whole scan? */
static bool
is_fixed(PlannerInfo *root, Node *node, const RelOptInfo *rel)
{
	return !bms_is_member((int) rel->relid, pull_varnos(root, node)) &&
		   !contain_volatile_functions(node) && !contain_subplans(node);
}

static bool
is_bytewise_equality(Oid comparison, Oid collation)
{
	return comparison == TextEqualOperator && OidIsValid(collation) &&
		   get_collation_isdeterministic(collation);
}

/* The other side may be a date or a timestamp too. */
static Bound
time_bound(Oid comparison)
{
	static const Bound bounds[] = {
		[BTLessStrategyNumber] = BOUND_BEFORE,	[BTLessEqualStrategyNumber] = BOUND_THROUGH,
		[BTEqualStrategyNumber] = BOUND_AT,		[BTGreaterEqualStrategyNumber] = BOUND_FROM,
		[BTGreaterStrategyNumber] = BOUND_FROM,
	};
	Oid family = lookup_type_cache(TIMESTAMPTZOID, TYPECACHE_BTREE_OPFAMILY)->btree_opf;

	return bounds[get_op_opfamily_strategy(comparison, family)];
}

/* For "column comparison value". */
static Bound
comparison_bound(PlannerInfo *root, const RelOptInfo *rel, const Node *column, Oid comparison,
				 Oid collation, Node *value)
{
	Bound bound = is_fixed(root, value, rel) ? column_bound(root, rel, column) : BOUND_NONE;

	if (bound == BOUND_AT)
		return time_bound(comparison);
	return is_bytewise_equality(comparison, collation) ? bound : BOUND_NONE;
}

static Bound
clause_bound(PlannerInfo *root, const RelOptInfo *rel, const Expr *clause, Node **value)
{
	const OpExpr *op = (const OpExpr *) clause;
	const ScalarArrayOpExpr *any = (const ScalarArrayOpExpr *) clause;
	Bound bound;

	if (IsA(clause, ScalarArrayOpExpr) && any->useOr)
	{
		*value = lsecond(any->args);
		bound =
			comparison_bound(root, rel, linitial(any->args), any->opno, any->inputcollid, *value);
		return bound == BOUND_KEY ? BOUND_ANY_KEY : BOUND_NONE;
	}
	if (!IsA(clause, OpExpr) || list_length(op->args) != 2)
		return BOUND_NONE;

	*value = lsecond(op->args);
	bound = comparison_bound(root, rel, linitial(op->args), op->opno, op->inputcollid, *value);
	if (bound != BOUND_NONE)
		return bound;

	*value = linitial(op->args);
	return comparison_bound(root, rel, lsecond(op->args), get_commutator(op->opno), op->inputcollid,
							*value);
}

static double
table_bytes(const char *name)
{
	Relation table = table_open(private_table(name, AccessShareLock), NoLock);
	double bytes = (double) RelationGetNumberOfBlocks(table) * BLCKSZ;

	table_close(table, NoLock);
	return bytes;
}

static void
estimate_size(PlannerInfo *root, RelOptInfo *rel, Oid table)
{
	double bytes = get_attnum(table, "sandbox_id") != InvalidAttrNumber
					   ? table_bytes("hot_metrics") + table_bytes("packed_metrics")
					   : table_bytes("scrapes") + table_bytes("series_blocks");

	rel->tuples = Max(bytes / USUAL_BYTES_PER_ROW, MIN_ESTIMATED_ROWS);
	rel->rows = clamp_row_est(
		rel->tuples * clauselist_selectivity(root, rel->baserestrictinfo, 0, JOIN_INNER, NULL));
}

/* "outer" are the relations whose values the scan is given. */
static void
add_scan_path(PlannerInfo *root, RelOptInfo *rel, Relids outer)
{
	const ParamPathInfo *joined = get_baserel_parampathinfo(root, rel, outer);
	double rows = joined ? joined->ppi_rows : rel->rows;
	Cost cost = SEEK_COST + rows * (cpu_tuple_cost + rel->baserestrictcost.per_tuple);

#if PG_VERSION_NUM >= 180000
	add_path(rel, (Path *) create_foreignscan_path(root, rel, NULL, rows, 0, SEEK_COST, cost, NIL,
												   outer, NULL, NIL, NIL));
#elif PG_VERSION_NUM >= 170000
	add_path(rel, (Path *) create_foreignscan_path(root, rel, NULL, rows, SEEK_COST, cost, NIL,
												   outer, NULL, NIL, NIL));
#else
	add_path(rel, (Path *) create_foreignscan_path(root, rel, NULL, rows, SEEK_COST, cost, NIL,
												   outer, NULL, NIL));
#endif
}

static bool
is_key_member(PlannerInfo *root, RelOptInfo *rel, EquivalenceClass *class,
			  EquivalenceMember *member, void *unused)
{
	return column_bound(root, rel, (Node *) member->em_expr) == BOUND_KEY;
}

/* A join on sandbox_id or name may look up each, and not read them all. */
static void
add_paths(PlannerInfo *root, RelOptInfo *rel, Oid table)
{
	List *joins = list_concat(generate_implied_equalities_for_column(root, rel, is_key_member, NULL,
																	 rel->lateral_referencers),
							  rel->joininfo);
	ListCell *cell;

	add_scan_path(root, rel, rel->lateral_relids);
	foreach(cell, joins)
	{
		RestrictInfo *join = lfirst(cell);
		Node *value;

		if (join_clause_is_movable_to(join, rel) &&
			clause_bound(root, rel, join->clause, &value) == BOUND_KEY)
			add_scan_path(root, rel,
						  bms_del_member(bms_union(join->clause_relids, rel->lateral_relids),
										 (int) rel->relid));
	}
}

static ForeignScan *
make_plan(PlannerInfo *root, RelOptInfo *rel, Oid table, ForeignPath *path, List *targets,
		  List *restrictions, Plan *outer)
{
	List *clauses = extract_actual_clauses(restrictions, false);
	List *bounds = NIL;
	List *values = NIL;
	ListCell *cell;

	foreach(cell, clauses)
	{
		Node *value;
		Bound bound = clause_bound(root, rel, lfirst(cell), &value);

		if (bound == BOUND_NONE)
			continue;
		bounds = lappend_int(bounds, bound);
		values = lappend(values, value);
	}
	return make_foreignscan(targets, clauses, rel->relid, values, bounds, NIL, NIL, outer);
}

void
foreign_plan_install(FdwRoutine *routine)
{
	routine->GetForeignRelSize = estimate_size;
	routine->GetForeignPaths = add_paths;
	routine->GetForeignPlan = make_plan;
}
