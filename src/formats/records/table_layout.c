/*
 * table_layout.c
 *	  The stored form of a table's layout: "44 256 3 3 ts=1 sandbox_id=3".
 *
 * The numbers are the separator, the habits and the two widths.  Fields go by name, so that
 * a later release may reorder them.  Nothing of the input's own text is kept.
 */
#include "postgres.h"

#include "lib/stringinfo.h"

#include "formats/json/json_schema.h"
#include "formats/records/table_layout.h"

/* Returns NULL if there is no table. */
char *
table_layout_to_text(const TableLayout *layout, const JsonField *fields)
{
	StringInfoData text;

	if (layout->separator == '\0')
		return NULL;

	initStringInfo(&text);
	appendStringInfo(&text, "%d %d %d %d", layout->separator, layout->habits, layout->width,
					 layout->named_width);
	for (int i = 0; i < TABLE_MAX_FIELDS && fields[i].key != NULL; i++)
	{
		if (layout->column[i] != 0)
			appendStringInfo(&text, " %s=%d", fields[i].key, layout->column[i]);
	}
	return text.data;
}

static int16
next_number(char **text, long max)
{
	long number = strtol(*text, text, 10);

	return (int16) (number >= 0 && number <= max ? number : 0);
}

/* Either may be NULL.  A dump can hold any text, so every number is brought into its range. */
TableLayout
table_layout_from_text(const char *stored, const JsonField *fields)
{
	TableLayout layout = {0};
	char *text = unconstify(char *, stored); /* for strtol() */

	if (text == NULL || fields == NULL)
		return layout;

	layout.separator = (char) next_number(&text, '~');
	layout.habits = next_number(&text, PG_INT16_MAX);
	layout.width = next_number(&text, TABLE_MAX_COLUMNS);
	layout.named_width = next_number(&text, layout.width);
	for (int i = 0; i < TABLE_MAX_FIELDS && fields[i].key != NULL; i++)
	{
		const char *label = psprintf(" %s=", fields[i].key);
		char *found = strstr(text, label);

		if (found == NULL)
			continue;
		found += strlen(label);
		layout.column[i] = next_number(&found, layout.named_width);
	}
	return layout;
}
