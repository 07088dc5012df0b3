/*
 * table_number.c
 *	  Numbers in cells, with the decimal mark and the thousands of some country.
 *
 * A cell is read twice, with a decimal point and with a decimal comma.  Most cells make
 * sense in only one way, and so show the habit of their table.  That habit then decides
 * those, such as 1,024, that make sense in both.
 */
#include "postgres.h"

#include <ctype.h>

#include "base/characters.h"
#include "formats/records/table_number.h"

typedef struct Scanner
{
	Span rest;
	char *output;
} Scanner;

static void
skip(Scanner *scanner, size_t count)
{
	scanner->rest = (Span){scanner->rest.data + count, scanner->rest.length - count};
}

static bool
copy_one(Scanner *scanner, const char *choices)
{
	if (scanner->rest.length == 0 || !is_one_of(scanner->rest.data[0], choices))
		return false;
	*scanner->output++ = scanner->rest.data[0];
	skip(scanner, 1);
	return true;
}

static int
copy_digits(Scanner *scanner)
{
	int count = 0;

	for (; scanner->rest.length > 0 && isdigit((unsigned char) scanner->rest.data[0]); count++)
	{
		*scanner->output++ = scanner->rest.data[0];
		skip(scanner, 1);
	}
	return count;
}

/* What parts the thousands here, or NULL.  The long ones are no-break spaces and U+2019. */
static const char *
thousands_mark(Span rest, char decimal_mark)
{
	static const char *const marks[] = {",",		   ".", " ", "'", "\xc2\xa0", "\xe2\x80\xaf",
										"\xe2\x80\x99"};

	for (size_t i = 0; i < lengthof(marks) && rest.length > 0; i++)
	{
		if (marks[i][0] != decimal_mark && span_starts_with(rest, marks[i]))
			return marks[i];
	}
	return NULL;
}

/* Groups have three digits, but in India all except the last have two. */
static bool
copy_whole_part(Scanner *scanner, char decimal_mark)
{
	const char *start = scanner->output;
	int digits = copy_digits(scanner);
	const char *mark = thousands_mark(scanner->rest, decimal_mark);

	if (digits == 0 || (*start == '0' && (digits > 1 || mark != NULL)))
		return false;
	if (mark == NULL)
		return true;

	while (digits <= 3 && span_starts_with(scanner->rest, mark))
	{
		skip(scanner, strlen(mark));
		digits = copy_digits(scanner);
		if (digits < (*mark == ',' ? 2 : 3))
			return false;
	}
	return digits == 3;
}

/* Write the number as JSON has it.  Returns false if the text is none with this decimal mark. */
static bool
convert(Span text, char decimal_mark, char number[TABLE_NUMBER_SIZE])
{
	Scanner scanner = {text, number};

	if (text.length >= TABLE_NUMBER_SIZE)
		return false;

	copy_one(&scanner, "-");
	if (!copy_whole_part(&scanner, decimal_mark))
		return false;
	if (copy_one(&scanner, decimal_mark == ',' ? "," : "."))
	{
		scanner.output[-1] = '.';
		if (copy_digits(&scanner) == 0)
			return false;
	}
	if (copy_one(&scanner, "eE"))
	{
		copy_one(&scanner, "+-");
		if (copy_digits(&scanner) == 0)
			return false;
	}
	*scanner.output = '\0';
	return scanner.rest.length == 0;
}

/* The decimal mark that the text proves, or 0. */
uint16
table_number_habit(Span text)
{
	char number[TABLE_NUMBER_SIZE];
	bool fits_point = convert(text, '.', number);

	if (fits_point == convert(text, ',', number))
		return 0;
	return fits_point ? HABIT_DECIMAL_POINT : HABIT_DECIMAL_COMMA;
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

NumberReading
table_number_read(Span text, const TableLayout *layout, bool is_whole,
				  char number[TABLE_NUMBER_SIZE])
{
	char with_comma[TABLE_NUMBER_SIZE];
	bool fits_point = convert(text, '.', number);
	char mark = fits_point ? '.' : ',';

	if (!convert(text, ',', with_comma))
		return fits_point ? NUMBER_READ : NUMBER_UNKNOWN;

	if (fits_point && strcmp(number, with_comma) != 0)
		mark = likely_mark(text, layout, is_whole);
	if (mark == ',')
		strlcpy(number, with_comma, TABLE_NUMBER_SIZE);
	return mark != '\0' ? NUMBER_READ : NUMBER_AMBIGUOUS;
}
