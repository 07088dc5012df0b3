/*
 * numeral.c
 *	  Reads a number as programs, spreadsheets and people write it.
 *
 * No locale is known, so the marks themselves must show which is the decimal one:
 * 1,234.5 and 1.234,5 and 1 234,5 are the same number.
 */
#include "postgres.h"

#include <float.h>

#include "base/characters.h"
#include "formats/text/numeral.h"

#define MINUS_SIGN "\xe2\x88\x92"
#define CURLY_APOSTROPHE "\xe2\x80\x99"
#define MAX_GROUPS 10

/* Digits, and the mark before them. */
typedef struct Group
{
	char mark;
	Span digits;
} Group;

/* Spreadsheets and browsers write no-break and thin spaces into numbers and times. */
static const char *const wide_blanks[] = {"\xc2\xa0", "\xe2\x80\xaf", "\xe2\x80\x89"};

/* How many bytes the blank at "next" has; 0 if there is none. */
size_t
blank_length(const char *next, const char *end)
{
	if (next == end)
		return 0;
	if (!IS_HIGHBIT_SET(*next))
		return *next == ' ' || *next == '\t' || *next == '\r' || *next == '\n';

	for (size_t i = 0; i < lengthof(wide_blanks); i++)
	{
		if (span_starts_with((Span){next, end - next}, wide_blanks[i]))
			return strlen(wide_blanks[i]);
	}
	return 0;
}

Span
without_blanks(Span text)
{
	const char *start = text.data;
	const char *end = start + text.length;
	size_t length;

	if (start < end && (signed char) *start > ' ' && (signed char) end[-1] > ' ')
		return text;
	while ((length = blank_length(start, end)) > 0)
		start += length;
	for (length = 1; length <= 3 && length <= (size_t) (end - start); length++)
	{
		if (blank_length(end - length, end) == length)
		{
			end -= length;
			length = 0;
		}
	}
	return (Span){start, end - start};
}

static bool
skip_prefix(Span *text, const char *prefix)
{
	if (!span_starts_with(*text, prefix))
		return false;
	*text = (Span){text->data + strlen(prefix), text->length - strlen(prefix)};
	return true;
}

/* Returns NUL if no mark is next.  Those that can only set off thousands are all a space. */
static char
take_mark(Span *text)
{
	size_t blank = blank_length(text->data, text->data + text->length);

	if (skip_prefix(text, "."))
		return '.';
	if (skip_prefix(text, ","))
		return ',';
	*text = (Span){text->data + blank, text->length - blank};
	if (blank > 0 || skip_prefix(text, "'") || skip_prefix(text, CURLY_APOSTROPHE) ||
		skip_prefix(text, "_"))
		return ' ';
	return '\0';
}

/* Returns how many groups there are, and leaves what follows them in "text". */
static int
take_groups(Span *text, Group *groups)
{
	char mark = '\0';
	int count = 0;

	do
	{
		size_t length = 0;

		while (length < text->length && text->data[length] >= '0' && text->data[length] <= '9')
			length++;
		groups[count++] = (Group){mark, {text->data, length}};
		*text = (Span){text->data + length, text->length - length};
	} while (count < MAX_GROUPS && (mark = take_mark(text)) != '\0');
	return count;
}

/* India puts two digits into each group before the last: 12,34,567. */
static bool
are_thousands(const Group *groups, int count)
{
	size_t width = count > 2 && groups[1].mark == ',' && groups[1].digits.length == 2 ? 2 : 3;

	if (groups[0].digits.length == 0 || groups[0].digits.length > width ||
		groups[0].digits.data[0] == '0')
		return false;
	for (int i = 1; i < count; i++)
	{
		if (groups[i].mark != groups[1].mark ||
			groups[i].digits.length != (i == count - 1 ? 3 : width))
			return false;
	}
	return true;
}

static char *
append(char *out, Span text)
{
	return (char *) memcpy(out, text.data, text.length) + text.length;
}

/* The usual case, quickly.  One division of two exact doubles is rounded as strtod() rounds. */
static bool
read_short(Span text, Numeral *numeral)
{
	size_t point = text.length;
	uint64 digits = 0;
	double divisor = 1;

	if (text.length > DBL_DIG)
		return false;
	for (size_t i = 0; i < text.length; i++)
	{
		unsigned digit = (unsigned char) text.data[i] - '0';

		if (digit <= 9)
			digits = digits * 10 + digit;
		else if (text.data[i] == '.' && point == text.length && i > 0)
			point = i;
		else
			return false;
	}
	for (size_t i = point + 1; i < text.length; i++)
		divisor *= 10;

	*append(numeral->plain, text) = '\0';
	numeral->value = (double) digits / divisor;
	numeral->doubtful_mark = divisor == 1000 && point <= 3 && text.data[0] != '0' ? '.' : '\0';
	return true;
}

bool
numeral_read(Span text, Numeral *numeral)
{
	Group groups[MAX_GROUPS];
	char *out = numeral->plain;
	char *end;
	bool has_fraction;
	int count;

	if (text.length == 0 || text.length > MAX_NUMERAL_BYTES)
		return false;
	if (read_short(text, numeral))
		return true;
	if (skip_prefix(&text, "-") || skip_prefix(&text, MINUS_SIGN))
		*out++ = '-';
	else
		skip_prefix(&text, "+");

	/* Only an exponent may follow, since strtod() would also take hexadecimal, "nan" and "inf". */
	count = take_groups(&text, groups);
	if (text.length > 0 && !is_one_of(text.data[0], "eE"))
		return false;

	has_fraction = is_one_of(groups[count - 1].mark, ".,") &&
				   (count == 2 || groups[count - 1].mark != groups[1].mark);
	if (count - has_fraction > 1 && !are_thousands(groups, count - has_fraction))
		return false;
	numeral->doubtful_mark = '\0';
	if (has_fraction && text.length == 0 && are_thousands(groups, count))
		numeral->doubtful_mark = groups[1].mark;

	for (int i = 0; i < count; i++)
	{
		if (has_fraction && i == count - 1)
			*out++ = '.';
		out = append(out, groups[i].digits);
	}
	out = append(out, text);
	*out = '\0';
	numeral->value = strtod(numeral->plain, &end);
	return end == out && end > numeral->plain;
}
