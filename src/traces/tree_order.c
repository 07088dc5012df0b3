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
	int place; /* in the arrays, from 1 */
	bool is_climbed;
	bool is_put;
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
	{
		branches[i].place = i + 1;
		((Named *) id_table_enter(by_id, TextDatumGetCString(texts[i]), sizeof(Named), &found))
			->branch = &branches[i];
	}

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
	return branch != NULL && branch->is_put ? branch->next_sibling : branch;
}

static void
put_tree(const ReturnSetInfo *result, Branch *root)
{
	int depth = 0;

	for (Branch *branch = root; branch != NULL;)
	{
		Datum values[] = {Int32GetDatum(branch->place), Int32GetDatum(depth)};
		Branch *next;

		CHECK_FOR_INTERRUPTS();
		tuplestore_putvalues(result->setResult, result->setDesc, values, (bool[]){false, false});
		branch->is_put = true;

		next = first_not_put(branch->first_child);
		for (depth++; next == NULL && branch != root; branch = branch->parent, depth--)
			next = first_not_put(branch->next_sibling);
		branch = next;
	}
}

/* SQL: tree_order(ids text[], parents text[]) gives (place, depth). */
PG_FUNCTION_INFO_V1(crabtel_tree_order);
Datum
crabtel_tree_order(PG_FUNCTION_ARGS)
{
	int count;
	Branch *branches = link_branches(PG_GETARG_ARRAYTYPE_P(0), PG_GETARG_ARRAYTYPE_P(1), &count);

	InitMaterializedSRF(fcinfo, 0);
	for (int i = 0; i < count; i++)
	{
		Branch *root = &branches[i];

		if (root->is_put)
			continue;
		for (; root->parent != NULL && !root->is_climbed; root = root->parent)
			root->is_climbed = true;
		put_tree((ReturnSetInfo *) fcinfo->resultinfo, root);
	}
	return 0;
}
