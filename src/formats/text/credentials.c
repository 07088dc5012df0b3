/*
 * credentials.c
 *	  Masks what looks like a credential in a command line or a message.
 *
 * The text is read word by word, and each rule says where a secret lies, given
 * the word before it.  Masking masked text changes nothing.  Only ASCII is
 * matched, so this is safe in every server encoding.
 */
#include "postgres.h"

#include "lib/stringinfo.h"

#include "base/characters.h"
#include "base/jsonb_build.h"
#include "formats/text/credentials.h"

#define MASK "***"
#define BLANKS " \t\r\n"
#define QUOTES "\"'"

/* Where a bare "key" or "Bearer" may be plain English, a value this long is taken for a secret. */
#define MIN_TOKEN_LENGTH 8
#define MIN_ISSUED_TOKEN_LENGTH 20

/* [start, end) of the text; empty for "nothing here". */
typedef struct Range
{
	const char *start;
	const char *end;
} Range;

/* Programs whose short options carry passwords. */
typedef enum Program
{
	PROGRAM_OTHER,
	PROGRAM_CURL,  /* -u user:password */
	PROGRAM_MYSQL, /* -ppassword */
	PROGRAM_LOGIN, /* -p password */
} Program;

typedef struct Scanner
{
	const char *text;
	bool is_cut_short;
	Program program;
} Scanner;

static const Range nothing;

/* clang-format off */
static const char *const secret_endings[] = {
	"token", "secret", "password", "passwd", "passphrase", "apikey", "accesskey", "secretkey",
	"privatekey", NULL};
static const char *const secret_last_parts[] = {
	"key", "pass", "pwd", "credentials", "credential", "cookie", "authorization", NULL};
static const char *const secret_inner_parts[] = {"token", "secret", "password", NULL};

/* A name that ends so points to a secret, or describes one. */
static const char *const harmless_last_parts[] = {
	"file", "path", "dir", "stdin", "name", "id", "url", "type", "limit", "count", "length", NULL};

static const char *const issued_token_prefixes[] = {
	"ghp_", "gho_", "ghs_", "ghu_", "github_pat_", "glpat-", "xoxb-", "xoxp-", "sk-", "sk_live_",
	"crb_", "AKIA", "ASIA", "eyJ", NULL};
static const char *const login_schemes[] = {"bearer", "basic", "token", "digest", NULL};
/* clang-format on */

static bool
is_upper(char c)
{
	return c >= 'A' && c <= 'Z';
}

static bool
is_word_character(char c)
{
	return (c >= 'a' && c <= 'z') || is_upper(c) || (c >= '0' && c <= '9') || c == '_' ||
		   c == '-' || c == '.';
}

static ptrdiff_t
length_of(Range range)
{
	return range.end - range.start;
}

static bool
ends_with(Range range, const char *ending)
{
	ptrdiff_t length = (ptrdiff_t) strlen(ending);

	return length_of(range) >= length &&
		   pg_ascii_tolower(range.end[-1]) == (unsigned char) ending[length - 1] &&
		   pg_strncasecmp(range.end - length, ending, length) == 0;
}

static bool
is_word(Range range, const char *word)
{
	return length_of(range) == (ptrdiff_t) strlen(word) && ends_with(range, word);
}

static bool
any_of(bool (*test)(Range, const char *), Range range, const char *const *words)
{
	while (*words != NULL && !test(range, *words))
		words++;
	return *words != NULL;
}

/* The last part of snake_case, kebab-case or camelCase. */
static Range
last_part(Range name)
{
	const char *start = name.end;

	while (start > name.start && !is_one_of(start[-1], "_-.") &&
		   !(start < name.end && is_upper(start[0]) && !is_upper(start[-1])))
		start--;
	return (Range){start, name.end};
}

/* Is it a name like API_TOKEN, dbPassword or --secret-key, and not MONKEY or TOKEN_FILE? */
static bool
is_secret_name(Range name)
{
	Range rest = name;
	Range part = last_part(rest);

	if (any_of(is_word, part, harmless_last_parts) || is_word(rest, "pwd"))
		return false;
	if (any_of(ends_with, part, secret_endings) || any_of(is_word, part, secret_last_parts))
		return true;

	while (part.start > name.start)
	{
		rest.end = part.start - is_one_of(part.start[-1], "_-.");
		part = last_part(rest);
		if (any_of(is_word, part, secret_inner_parts))
			return true;
	}
	return false;
}

/* $NAME, ${NAME} and $(command) only say where the secret is. */
static bool
is_reference(Range value)
{
	return value.start[0] == '$' &&
		   (is_one_of(value.start[1], "({") ||
			value.start + 1 + strspn(value.start + 1, "ABCDEFGHIJKLMNOPQRSTUVWXYZ_") >= value.end);
}

/* A quoted string's content, or all up to one of "stops" but for closing punctuation. */
static Range
value_at(const char *start, const char *stops)
{
	const char *quote = start + (start[0] == '\\');
	bool is_escaped = quote > start;
	Range value;

	if (is_one_of(*quote, QUOTES))
	{
		value = (Range){quote + 1, quote + 1};
		while (*value.end != '\0' && *value.end != *quote)
			value.end += !is_escaped && value.end[0] == '\\' && value.end[1] != '\0' ? 2 : 1;
		value.end -= is_escaped && value.end > value.start && value.end[-1] == '\\';
	}
	else
	{
		value = (Range){start, start + strcspn(start, stops)};
		while (value.end > start && is_one_of(value.end[-1], QUOTES "\\;,)}"))
			value.end--;
	}
	return length_of(value) > 0 && !is_reference(value) ? value : nothing;
}

static Range
word_at(const char *start)
{
	Range word = {start, start};

	while (is_word_character(*word.end))
		word.end++;
	return word;
}

/* Pass over "Bearer " and the like. */
static const char *
skip_login_scheme(const char *start)
{
	Range word = word_at(start);

	return *word.end == ' ' && any_of(is_word, word, login_schemes)
			   ? word.end + strspn(word.end, " ")
			   : start;
}

/* NAME=value, --name value, "name": "value", or a header in quotes. */
static Range
named_value(const Scanner *scanner, Range name)
{
	char before = name.start > scanner->text ? name.start[-1] : ' ';
	const char *sign = name.end + (is_one_of(before, QUOTES) ? strspn(name.end, QUOTES "\\") : 0);
	bool is_option = name.start[0] == '-' && name.start[1] == '-' && *name.end == ' ';
	bool is_pair = *sign == ':' && (sign[1] == ' ' || is_one_of(before, QUOTES));
	const char *start = sign + 1;
	Range value;

	if (!(*sign == '=' || is_option || is_pair) || !is_secret_name(name))
		return nothing;
	if (*sign != '=')
		start = skip_login_scheme(start + strspn(start, " "));
	if ((is_option && is_one_of(*start, "-<>|&")) || *start == '=')
		return nothing;

	value = value_at(start, is_one_of(before, "?&") ? BLANKS "&" : BLANKS);

	/* sort --key=2, openssl --key server.pem */
	if (value.start && (is_word(name, "--key") || is_word(name, "-key")) &&
		(length_of(value) < MIN_TOKEN_LENGTH ||
		 value.start + strcspn(value.start, "./") < value.end))
		return nothing;
	return value;
}

static Range
bearer_token(Range word)
{
	Range value;

	if (*word.end != ' ' || !is_word(word, "bearer"))
		return nothing;
	value = value_at(word.end + strspn(word.end, " "), BLANKS);
	if (value.start && length_of(value) < MIN_TOKEN_LENGTH &&
		value.start + strcspn(value.start, "0123456789") >= value.end)
		return nothing;
	return value;
}

/* scheme://user:password@host, or scheme://token@host */
static Range
url_password(const Scanner *scanner, Range scheme)
{
	Range login;
	const char *at;
	const char *colon;

	if (strncmp(scheme.end, "://", 3) != 0)
		return nothing;

	login.start = scheme.end + 3;
	login.end = login.start + strcspn(login.start, BLANKS QUOTES "/");
	at = memrchr(login.start, '@', length_of(login));
	colon = memchr(login.start, ':', (at ? at : login.end) - login.start);

	if (at != NULL && colon != NULL)
		return value_at(colon + 1, "@").start ? (Range){colon + 1, at} : nothing;
	if (at != NULL)
		return at - login.start >= MIN_ISSUED_TOKEN_LENGTH ? (Range){login.start, at} : nothing;

	/* The cut may have taken the @.  What is not a port is then a password. */
	if (colon != NULL && scanner->is_cut_short && *login.end == '\0' && login.start[0] != '[' &&
		colon[1 + strspn(colon + 1, "0123456789")] != '\0')
		return (Range){colon + 1, login.end};
	return nothing;
}

static Range
short_option_value(Scanner *scanner, Range word)
{
	const char *colon;
	Range value;

	if (is_word(word, "curl"))
		scanner->program = PROGRAM_CURL;
	else if (is_word(word, "mysql") || is_word(word, "mysqldump"))
		scanner->program = PROGRAM_MYSQL;
	else if (is_word(word, "sshpass") || is_word(word, "login"))
		scanner->program = PROGRAM_LOGIN;

	if (scanner->program == PROGRAM_MYSQL && strncmp(word.start, "-p", 2) == 0)
		return value_at(word.start + 2, BLANKS);
	if (scanner->program == PROGRAM_LOGIN && strncmp(word.start, "-p ", 3) == 0)
	{
		scanner->program = PROGRAM_OTHER;
		return value_at(word.end + 1, BLANKS);
	}
	if (scanner->program != PROGRAM_CURL ||
		(strncmp(word.start, "-u ", 3) != 0 && strncmp(word.start, "--user ", 7) != 0))
		return nothing;

	value = value_at(word.end + 1, BLANKS);
	colon = value.start ? memchr(value.start, ':', length_of(value)) : NULL;
	return colon && value_at(colon + 1, BLANKS).start ? (Range){colon + 1, value.end} : nothing;
}

static bool
starts_with_exactly(Range range, const char *prefix)
{
	return strncmp(range.start, prefix, strlen(prefix)) == 0;
}

static Range
find_secret(Scanner *scanner, Range word)
{
	Range secret;

	if (length_of(word) >= MIN_ISSUED_TOKEN_LENGTH &&
		any_of(starts_with_exactly, word, issued_token_prefixes))
		return word;

	secret = url_password(scanner, word);
	if (length_of(secret) == 0)
		secret = named_value(scanner, word);
	if (length_of(secret) == 0)
		secret = bearer_token(word);
	if (length_of(secret) == 0)
		secret = short_option_value(scanner, word);
	return secret;
}

static char *
mask_once(char *text, bool is_cut_short)
{
	Scanner scanner = {.text = text, .is_cut_short = is_cut_short};
	StringInfoData masked = {0};
	const char *copied_to = text;

	for (const char *c = text; *c != '\0';)
	{
		Range word = word_at(c);
		Range secret = length_of(word) > 0 ? find_secret(&scanner, word) : nothing;

		if (*c == ';' || *c == '|')
			scanner.program = PROGRAM_OTHER;
		c = Max(word.end, c + 1);
		if (length_of(secret) <= 0)
			continue;

		if (masked.data == NULL)
			initStringInfo(&masked);
		appendBinaryStringInfo(&masked, copied_to, (int) (secret.start - copied_to));
		appendStringInfoString(&masked, MASK);
		c = copied_to = secret.end;
	}

	if (masked.data == NULL)
		return text;
	appendStringInfoString(&masked, copied_to);
	return masked.data;
}

/*
 * Returns "text" itself if there is nothing to mask.  A mask changes the length
 * and the punctuation by which rules judge its neighbours, so they look again.
 */
char *
mask_credentials(char *text, bool is_cut_short)
{
	char *masked = mask_once(text, is_cut_short);

	while (masked != text && strcmp(masked, text) != 0)
	{
		text = masked;
		masked = mask_once(text, is_cut_short);
	}
	return text;
}

/* Mask the strings that stand under a secret name, and credentials within the others. */
Jsonb *
mask_jsonb_credentials(Jsonb *json)
{
	JsonbIterator *iterator = JsonbIteratorInit(&json->root);
	JsonbParseState *state = NULL;
	JsonbValue *result = NULL;
	JsonbIteratorToken token;
	JsonbValue value;
	bool under_secret_name = false;

	while ((token = JsonbIteratorNext(&iterator, &value, false)) != WJB_DONE)
	{
		bool has_value =
			token < WJB_BEGIN_ARRAY || (token == WJB_BEGIN_ARRAY && value.val.array.rawScalar);

		if (token < WJB_BEGIN_ARRAY && value.type == jbvString)
		{
			char *text = pnstrdup(value.val.string.val, value.val.string.len);

			if (token == WJB_KEY)
				under_secret_name = is_secret_name((Range){text, text + value.val.string.len});
			else
				value = jsonb_string(under_secret_name ? MASK : mask_credentials(text, false));
		}
		result = pushJsonbValue(&state, token, has_value ? &value : NULL);
	}
	return JsonbValueToJsonb(result);
}

PG_FUNCTION_INFO_V1(crabtel_mask_credentials);
Datum
crabtel_mask_credentials(PG_FUNCTION_ARGS)
{
	PG_RETURN_JSONB_P(mask_jsonb_credentials(PG_GETARG_JSONB_P(0)));
}
