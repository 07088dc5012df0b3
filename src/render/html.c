/*
 * html.c
 *	  Puts pages together so that users' text stays text.
 *
 * Markup comes only from a literal template, or from a value of type html, which
 * only this folder's functions make.  Everything else is escaped, so forgetting
 * something shows as visible tags and never as a hole.
 */
#include "postgres.h"

#include "utils/array.h"
#include "utils/builtins.h"
#include "utils/lsyscache.h"

#include "formats/text/url.h"
#include "render/html.h"

/* Safe between tags, and inside an attribute's quotes. */
void
html_append_text(StringInfo out, const char *text)
{
	static const char special[] = "&<>\"'";
	static const char *const entities[] = {"&amp;", "&lt;", "&gt;", "&quot;", "&#39;"};

	for (;;)
	{
		size_t length = strcspn(text, special);

		appendBinaryStringInfo(out, text, (int) length);
		if (text[length] == '\0')
			return;
		appendStringInfoString(out, entities[strchr(special, text[length]) - special]);
		text += length + 1;
	}
}

static void
append_markup(StringInfo out, Datum html)
{
	const text *markup = DatumGetTextPP(html);

	appendBinaryStringInfo(out, VARDATA_ANY(markup), (int) VARSIZE_ANY_EXHDR(markup));
}

static void
append_markup_array(StringInfo out, Datum array)
{
	ArrayIterator iterator = array_create_iterator(DatumGetArrayTypeP(array), 0, NULL);
	Datum item;
	bool is_null;

	while (array_iterate(iterator, &item, &is_null))
	{
		if (!is_null)
			append_markup(out, item);
	}
}

static void
append_argument(StringInfo out, FunctionCallInfo fcinfo, int position, bool is_in_url)
{
	Oid html_type = get_fn_expr_rettype(fcinfo->flinfo);
	Oid type = get_fn_expr_argtype(fcinfo->flinfo, position);
	Datum value = PG_GETARG_DATUM(position);
	Oid output;
	bool is_varlena;

	if (type == html_type && !is_in_url)
		append_markup(out, value);
	else if (get_element_type(type) == html_type && !is_in_url)
		append_markup_array(out, value);
	else
	{
		getTypeOutputInfo(type, &output, &is_varlena);
		(is_in_url ? url_append_encoded : html_append_text)(out,
															OidOutputFunctionCall(output, value));
	}
}

/* A template may be laid out over lines: a line break and the indentation after it are dropped. */
static const char *
append_literal(StringInfo out, const char *template)
{
	for (;;)
	{
		size_t length = strcspn(template, "{\n");

		appendBinaryStringInfo(out, template, (int) length);
		template += length;
		if (*template != '\n')
			return template;
		template += strspn(template, "\n\t");
	}
}

/*
 * SQL: html(template, values...).  Each {} takes the next value, and each {/} takes it
 * as part of a URL.  NULL gives nothing, and an array of html gives all its items.
 */
PG_FUNCTION_INFO_V1(crabtel_html);
Datum
crabtel_html(PG_FUNCTION_ARGS)
{
	const char *template;
	StringInfoData out;
	int position = 1;

	if (!get_fn_expr_arg_stable(fcinfo->flinfo, 0) || PG_ARGISNULL(0) ||
		get_fn_expr_variadic(fcinfo->flinfo))
		elog(ERROR, "a template must be a literal, with its values after it");

	initStringInfo(&out);
	template = append_literal(&out, text_to_cstring(PG_GETARG_TEXT_PP(0)));
	for (; *template != '\0' && position < PG_NARGS(); position++)
	{
		bool is_in_url = template[1] == '/';

		if (template[1 + is_in_url] != '}')
			break;
		if (!PG_ARGISNULL(position))
			append_argument(&out, fcinfo, position, is_in_url);
		template = append_literal(&out, template + 2 + is_in_url);
	}

	if (*template != '\0' || position < PG_NARGS())
		elog(ERROR, "a template does not fit its values");
	PG_RETURN_TEXT_P(cstring_to_text_with_len(out.data, out.len));
}

/* SQL: "?a=1&b=2" for an object; null values are left out. */
PG_FUNCTION_INFO_V1(crabtel_query_string);
Datum
crabtel_query_string(PG_FUNCTION_ARGS)
{
	JsonbIterator *iterator = JsonbIteratorInit(&PG_GETARG_JSONB_P(0)->root);
	const char *name = "";
	JsonbIteratorToken token;
	JsonbValue value;
	StringInfoData out;

	initStringInfo(&out);
	while ((token = JsonbIteratorNext(&iterator, &value, true)) != WJB_DONE)
	{
		if (token == WJB_KEY)
			name = pnstrdup(value.val.string.val, value.val.string.len);
		if (token != WJB_VALUE || value.type != jbvString)
			continue;

		appendStringInfoChar(&out, out.len == 0 ? '?' : '&');
		url_append_encoded(&out, name);
		appendStringInfoChar(&out, '=');
		url_append_encoded(&out, pnstrdup(value.val.string.val, value.val.string.len));
	}
	PG_RETURN_TEXT_P(cstring_to_text_with_len(out.data, out.len));
}
