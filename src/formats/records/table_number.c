/*
 * table_number.c
 *	  Numbers in cells, with the decimal mark and the thousands of some country.
 *
 * Most cells can be read in only one way, and so show the habit of their table.  That
 * habit then decides those, such as 1,024, that can be read in two.
 */
#include "postgres.h"

#include "formats/records/table_number.h"
#include "formats/text/numeral.h"

/* The decimal mark that the text proves, or 0. */
uint16
table_number_habit(Span text)
{
	const char *point = memrchr(text.data, '.', text.length);
	const char *comma = memrchr(text.data, ',', text.length);
	Numeral numeral;
	bool ends_with_point;

	if ((point == NULL && comma == NULL) || !numeral_read(text, &numeral) ||
		numeral.doubtful_mark != '\0')
		return 0;

	/* The last mark is the decimal one, unless there is no fraction. */
	ends_with_point = comma == NULL || (point != NULL && point > comma);
	return ends_with_point == (strchr(numeral.plain, '.') != NULL) ? HABIT_DECIMAL_POINT
																   : HABIT_DECIMAL_COMMA;
}

/*
 * The decimal mark for a text such as 1.024 or 1,024, or 0 if it stays in doubt.  Semicolons
 * hint at decimal commas, and other separators at points.  A measurement is multiplied by a
 * thousand only if both that hint and the other rows say so.
 */
static char
likely_mark(Span text, const TableLayout *layout, bool is_whole)
{
	bool shows_point = table_has_habit(layout, HABIT_DECIMAL_POINT);
	bool shows_comma = table_has_habit(layout, HABIT_DECIMAL_COMMA);
	bool has_point = memchr(text.data, '.', text.length) != NULL;
	bool hints_at_comma = layout->separator == ';';

	if (!is_whole && has_point && !hints_at_comma)
		return shows_point || !shows_comma ? '.' : '\0';
	if (shows_point == shows_comma || (!is_whole && !has_point && shows_point && hints_at_comma))
		return '\0';
	return shows_point ? '.' : ',';
}

/* JSON has no number like 007, .5 or 5.  Those go on as strings. */
static bool
is_json_number(const char *plain)
{
	const char *digits = plain + (*plain == '-');
	const char *point = strchr(digits, '.');

	return point != digits && (digits[0] != '0' || strspn(digits, "0123456789") == 1) &&
		   (point == NULL || strspn(point + 1, "0123456789") > 0);
}

NumberReading
table_number_read(Span text, const TableLayout *layout, bool is_whole,
				  char number[TABLE_NUMBER_SIZE])
{
	Numeral numeral;
	char mark;

	if (text.length >= TABLE_NUMBER_SIZE || !numeral_read(text, &numeral) ||
		!is_json_number(numeral.plain))
		return NUMBER_UNKNOWN;

	strlcpy(number, numeral.plain, TABLE_NUMBER_SIZE);
	if (numeral.doubtful_mark == '\0')
		return NUMBER_READ;

	mark = likely_mark(text, layout, is_whole);
	if (mark != numeral.doubtful_mark)
	{
		char *point = strchr(number, '.');

		memmove(point, point + 1, strlen(point));
	}
	return mark != '\0' ? NUMBER_READ : NUMBER_AMBIGUOUS;
}
