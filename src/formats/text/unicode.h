/*
 * unicode.h
 *	  UTF-16 to UTF-8, for files and for JSON's \u escapes.
 */
#ifndef CRABTEL_UNICODE_H
#define CRABTEL_UNICODE_H

#include "lib/stringinfo.h"
#include "mb/pg_wchar.h"

#define REPLACEMENT_CHARACTER 0xFFFD

static inline void
append_code_point(StringInfo output, pg_wchar code_point)
{
	unsigned char bytes[MAX_MULTIBYTE_CHAR_LEN];

	unicode_to_utf8(code_point, bytes);
	appendBinaryStringInfo(output, (char *) bytes, pg_utf_mblen(bytes));
}

/* Call this where no second half of a surrogate pair can follow. */
static inline void
end_utf16_run(StringInfo output, pg_wchar *high_surrogate)
{
	if (*high_surrogate != 0)
		append_code_point(output, REPLACEMENT_CHARACTER);
	*high_surrogate = 0;
}

/* Half of a surrogate pair on its own, and NUL, which text cannot hold, become U+FFFD. */
static inline void
append_utf16_unit(StringInfo output, pg_wchar unit, pg_wchar *high_surrogate)
{
	if (*high_surrogate != 0 && is_utf16_surrogate_second(unit))
	{
		append_code_point(output, surrogate_pair_to_codepoint(*high_surrogate, unit));
		*high_surrogate = 0;
		return;
	}

	end_utf16_run(output, high_surrogate);
	if (is_utf16_surrogate_first(unit))
		*high_surrogate = unit;
	else
		append_code_point(
			output, unit == 0 || is_utf16_surrogate_second(unit) ? REPLACEMENT_CHARACTER : unit);
}

#endif
