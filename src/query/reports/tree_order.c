/*
 * tree_order.c
 *	  Puts things that name their parents into the order of a tree.
 *
 * Each comes out once, whatever they say: one whose parent is missing is a root,
 * and so is one of a ring.  A recursive query would need a path for each.
 */
#include "postgres.h"

#include "catalog/pg_type.h"
#include "funcapi.h"
#include "miscadmin.h"
#include "utils/array.h"
#include "utils/builtins.h"

#include "base/id_table.h"

typedef struct Branch
{
	struct Branch *parent;
	struct Branch *first_child;
	struct Branch *next_sibling;
	int line; /* from 1, once it is put */
	int depth;
	bool is_climbed;
} Branch;

typedef struct Named
{
	Id id;
	Branch *branch;
} Named;

/* Backwards, so that the first of an id wins, and siblings keep their order. */
static Branch *
link_branches(ArrayType *ids, ArrayType *parents, int *count)
{
	HTAB *by_id = id_table_create("crabtel branches", sizeof(Named), CurrentMemoryContext);
	Datum *texts;
	bool *nulls;
	int parent_count;
	Branch *branches;
	bool found;

	deconstruct_array(ids, TEXTOID, -1, false, TYPALIGN_INT, &texts, NULL, count);
	branches = palloc0(*count * sizeof(Branch));
	for (int i = *count - 1; i >= 0; i--)
		((Named *) id_table_enter(by_id, TextDatumGetCString(texts[i]), sizeof(Named), &found))
			->branch = &branches[i];

	deconstruct_array(parents, TEXTOID, -1, false, TYPALIGN_INT, &texts, &nulls, &parent_count);
	for (int i = Min(*count, parent_count) - 1; i >= 0; i--)
	{
		const Named *parent = nulls[i] ? NULL : id_table_find(by_id, TextDatumGetCString(texts[i]));

		if (parent == NULL)
			continue;
		branches[i].parent = parent->branch;
		branches[i].next_sibling = parent->branch->first_child;
		parent->branch->first_child = &branches[i];
	}
	return branches;
}

/* In a ring, the root is among its own descendants. */
static Branch *
first_not_put(Branch *branch)
{
	return branch != NULL && branch->line > 0 ? branch->next_sibling : branch;
}

static void
put_tree(Branch *root, int *lines)
{
	int depth = 0;

	for (Branch *branch = root; branch != NULL;)
	{
		Branch *next;

		branch->line = ++*lines;
		branch->depth = depth;

		next = first_not_put(branch->first_child);
		for (depth++; next == NULL && branch != root; branch = branch->parent, depth--)
			next = first_not_put(branch->next_sibling);
		branch = next;
	}
}

/*
 * SQL: tree_order(ids text[], parents text[]) gives (line, depth, has_parent) for each.  They
 * come in the order of the arrays, since a join could be planned as a nested loop.
 */
PG_FUNCTION_INFO_V1(crabtel_tree_order);
Datum
crabtel_tree_order(PG_FUNCTION_ARGS)
{
	const ReturnSetInfo *result = (ReturnSetInfo *) fcinfo->resultinfo;
	int count;
	Branch *branches = link_branches(PG_GETARG_ARRAYTYPE_P(0), PG_GETARG_ARRAYTYPE_P(1), &count);
	int lines = 0;

	InitMaterializedSRF(fcinfo, 0);
	for (Branch *branch = branches; branch < branches + count; branch++)
	{
		Branch *root = branch;

		CHECK_FOR_INTERRUPTS();
		if (branch->line == 0)
		{
			for (; root->parent != NULL && !root->is_climbed; root = root->parent)
				root->is_climbed = true;
			put_tree(root, &lines);
		}
		tuplestore_putvalues(result->setResult, result->setDesc,
							 (Datum[]){Int32GetDatum(branch->line), Int32GetDatum(branch->depth),
									   BoolGetDatum(branch->parent != NULL)},
							 (bool[]){false, false, false});
	}
	return 0;
}
