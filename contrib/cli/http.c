/*
 * http.c
 *	  Requests to the portal that CRABTEL_URL names.
 *
 * One thread at a time may use this.  The connection is kept between requests.
 */
#include "http.h"

#include <ctype.h>

#define CURL_DISABLE_TYPECHECK
#include <curl/curl.h>

#include "json.h"
#include "library.h"

#undef curl_easy_setopt
#undef curl_easy_getinfo

#define MAX_ANSWER_BYTES (64 * MIB)

#define FUNCTIONS(apply)                                                                           \
	apply(curl_easy_init) apply(curl_easy_setopt) apply(curl_easy_perform)                         \
		apply(curl_easy_getinfo) apply(curl_easy_strerror) apply(curl_slist_append)                \
			apply(curl_slist_free_all)

static struct
{
	FUNCTIONS(DECLARE_FUNCTION)
} lib;

static CURL *handle;
static char *load_problem;

void
http_prepare(void)
{
	static const char *const files[] = {"libcurl.so.4", "libcurl-gnutls.so.4", NULL};
	static const char *const names[] = {FUNCTIONS(NAME_FUNCTION) NULL};

	if (handle != NULL || load_problem != NULL)
		return;
	load_problem = library_load(files, names, &lib);
	if (load_problem == NULL && (handle = lib.curl_easy_init()) == NULL)
		load_problem = format("libcurl could not be started");
}

/* For a path or a query.  The caller frees it. */
char *
http_escape(const char *text)
{
	char *escaped = resize(NULL, strlen(text) + 1, 3);
	char *end = escaped;

	for (const unsigned char *c = (const unsigned char *) text; *c != '\0'; c++)
		end += sprintf(end, isalnum(*c) || strchr("-_", *c) ? "%c" : "%%%02X", *c);
	*end = '\0';
	return escaped;
}

static char *
url_of(const char *path, const char *workspace)
{
	const char *base = variable("CRABTEL_URL");
	char *escaped = http_escape(workspace ? workspace : "");
	int length = (int) strlen(base);
	char *url;

	while (length > 0 && base[length - 1] == '/')
		length--;
	url = format("%.*s%s%s%s", length, base, path,
				 workspace == NULL	 ? ""
				 : strchr(path, '?') ? "&workspace="
									 : "?workspace=",
				 escaped);
	free(escaped);
	return url;
}

static size_t
receive(const char *data, size_t size, size_t count, void *out)
{
	return ftell(out) < MAX_ANSWER_BYTES ? fwrite(data, size, count, out) : 0;
}

static struct curl_slist *
add_header(struct curl_slist *headers, const char *name, const char *prefix, const char *value)
{
	char *line = format("%s: %s%.*s", name, prefix, (int) strcspn(value, "\r\n"), value);

	headers = lib.curl_slist_append(headers, line);
	free(line);
	return headers;
}

/* Takes "body" for its own. */
static Answer
judge(long status, char *body)
{
	Answer answer = {VERDICT_UNAVAILABLE, NULL};
	char *message;

	if (status / 100 == 2)
		return (Answer){VERDICT_DONE, body};

	if (status == 401 || status == 403)
		answer.verdict = VERDICT_UNAUTHORIZED;
	else if (status == 400 || status == 409 || status == 413)
		answer.verdict = VERDICT_REFUSED;

	if ((message = json_find_string(body, "message")) == NULL)
		message = json_find_string(body, "error");
	answer.text =
		format("the server answered %ld%s%s%s", status, message ? ", " : "", message ? message : "",
			   status == 401	   ? "; CRABTEL_TOKEN is unknown, revoked or expired"
			   : status == 403	   ? "; see the role and the scopes of CRABTEL_TOKEN"
			   : status / 100 == 3 ? "; give CRABTEL_URL the address that it redirects to"
								   : "");
	free(message);
	free(body);
	return answer;
}

static void
set_options(const Body *body, Micros timeout)
{
	lib.curl_easy_setopt(handle, CURLOPT_USERAGENT, "crabtel/" CRABTEL_VERSION);
	lib.curl_easy_setopt(handle, CURLOPT_NOSIGNAL, 1L);
	lib.curl_easy_setopt(handle, CURLOPT_TIMEOUT_MS, (long) (timeout / MILLISECOND));
	lib.curl_easy_setopt(handle, CURLOPT_WRITEFUNCTION, receive);
	if (variable("CRABTEL_CA_FILE") != NULL)
		lib.curl_easy_setopt(handle, CURLOPT_CAINFO, variable("CRABTEL_CA_FILE"));

	lib.curl_easy_setopt(handle, CURLOPT_HTTPGET, 1L);
	if (body != NULL)
	{
		lib.curl_easy_setopt(handle, CURLOPT_POSTFIELDSIZE_LARGE, (curl_off_t) body->length);
		lib.curl_easy_setopt(handle, CURLOPT_POSTFIELDS, body->data);
	}
}

/* A GET without a body.  "workspace" may be NULL, and "timeout" 0 for none. */
Answer
http_request(const char *path, const char *workspace, const Body *body, Micros timeout)
{
	static char error[CURL_ERROR_SIZE];
	const char *token = variable("CRABTEL_TOKEN");
	struct curl_slist *headers;
	CURLcode result;
	long status = 0;
	size_t length;
	char *text;
	FILE *out;

	if (token == NULL)
		return (Answer){VERDICT_UNAUTHORIZED, format("CRABTEL_TOKEN is not set")};
	http_prepare();
	if (load_problem != NULL)
		return (Answer){VERDICT_UNAVAILABLE, format("%s", load_problem)};

	text = url_of(path, workspace);
	lib.curl_easy_setopt(handle, CURLOPT_URL, text);
	free(text);

	headers = add_header(NULL, "Authorization", "Bearer ", token + strspn(token, " \t\r\n"));
	if (body != NULL)
		headers = add_header(headers, "Content-Type", "", body->type);
	out = open_memstream(&text, &length);
	lib.curl_easy_setopt(handle, CURLOPT_HTTPHEADER, headers);
	lib.curl_easy_setopt(handle, CURLOPT_WRITEDATA, out);
	lib.curl_easy_setopt(handle, CURLOPT_ERRORBUFFER, error);
	set_options(body, timeout);

	error[0] = '\0';
	result = lib.curl_easy_perform(handle);
	lib.curl_easy_getinfo(handle, CURLINFO_RESPONSE_CODE, &status);
	lib.curl_slist_free_all(headers);
	fclose(out);
	if (result == CURLE_OK)
		return judge(status, text);

	free(text);
	return (Answer){VERDICT_UNAVAILABLE,
					format("%s", error[0] ? error : lib.curl_easy_strerror(result))};
}
