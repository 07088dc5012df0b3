/*
 * requests.c
 *	  The subcommands that make a request and print the answer: status, history, ingest and flush.
 */
#include <sys/wait.h>

#include "database.h"
#include "http.h"
#include "json.h"
#include "reporter.h"
#include "spool.h"
#include "subcommands.h"

/* The most that the server's bytea can hold. */
#define MAX_INGESTED_BYTES (1023 * MIB)

static int
fail_with(Answer answer)
{
	if (http_is_chosen())
		say("%s", answer.text);
	else
		fprintf(stderr, "%s\n", answer.text);
	free(answer.text);
	return EXIT_FAILURE;
}

static int
print_answer(Answer answer, const char *ending)
{
	if (answer.verdict != VERDICT_DONE)
		return fail_with(answer);
	printf("%s%s", answer.text, ending);
	free(answer.text);
	return fflush(stdout) == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

static int
print_page(const char *route, const char *lease)
{
	char *escaped = http_escape(lease ? lease : "");
	char *path = format("%s%s%s", route, lease ? "?lease=" : "", escaped);
	Answer answer = http_request(path, NULL, NULL, 0);

	free(path);
	free(escaped);
	return print_answer(answer, "");
}

/* psql lays out a table as the user is used to.  It expands variables only in what it reads. */
static int
print_with_psql(const char *query, const char *lease)
{
	char *assignment = format("lease=%s", lease ? lease : "");
	int ends[2];

	if (pipe(ends) == 0 && write(ends[1], query, strlen(query)) > 0 && close(ends[1]) == 0 &&
		dup2(ends[0], STDIN_FILENO) >= 0)
		execlp("psql", "psql", "-Xq", "-v", "ON_ERROR_STOP=1", "-v", "SHOW_CONTEXT=never", "-v",
			   assignment, NULL);
	say("could not run psql, which this needs unless CRABTEL_URL is set: %m");
	free(assignment);
	return EXIT_FAILURE;
}

/* psql has exit codes of its own, and ours is 1 for any failure. */
static int
print_table(const char *query, const char *lease)
{
	pid_t pid = fork();
	int status = 0;

	if (pid == 0)
		_exit(print_with_psql(query, lease));
	return pid > 0 && waitpid(pid, &status, 0) == pid && status == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}

int
status_main(int argc, char **argv)
{
	if (argc > 2)
		return usage_error(NULL);
	if (http_is_chosen())
		return print_page("/v1/status.txt", argv[1]);
	if (argc == 1)
		return print_table("SELECT * FROM crabtel.fleet", NULL);
	return print_answer(
		database_query(
			"SELECT concat_ws(E'\\n', crabtel.status_line(id), "
			"  array_to_string(crabtel.pills(id), ', '), 'error: ' || last_error) "
			"FROM crabtel.lease_id($1) AS wanted (id) JOIN crabtel.lease_status USING (id)",
			{.data = argv[1]}),
		"\n");
}

int
history_main(int argc, char **argv)
{
	if (argc > 2)
		return usage_error(NULL);
	if (http_is_chosen())
		return print_page("/v1/history.txt", argv[1]);
	return print_table(argc == 1 ? "SELECT * FROM crabtel.run_history"
								 : "SELECT * FROM crabtel.run_history_of(:'lease')",
					   argv[1]);
}

static Answer
post_records(const char *kind, const Body *body, const char *workspace, const char *source)
{
	char *escaped_kind = http_escape(kind);
	char *escaped_source = http_escape(source ? source : "");
	char *path =
		format("/v1/ingest/%s%s%s", escaped_kind, source ? "?source=" : "", escaped_source);
	Answer answer = http_request(path, workspace, body, 0);

	free(path);
	free(escaped_source);
	free(escaped_kind);
	return answer;
}

static long long
count_in(const char *json, const char *key)
{
	const char *found = strstr(json, key);

	return found ? strtoll(found + strlen(key), NULL, 10) : UNKNOWN;
}

static int
print_counts(Answer answer)
{
	long long accepted = count_in(answer.text, "\"accepted\": ");
	long long rejected = count_in(answer.text, "\"rejected\": ");
	char *first_reject = json_find_string(answer.text, "first_reject");

	if (accepted == UNKNOWN)
		say("what CRABTEL_URL names is not crabtel");
	else
		printf("accepted=%lld rejected=%lld\n", accepted, rejected);
	if (first_reject != NULL)
		say("the first reject is at %s", first_reject);
	free(first_reject);
	free(answer.text);
	return accepted == UNKNOWN ? EXIT_FAILURE : rejected > 0 ? EXIT_REJECTED : EXIT_SUCCESS;
}

int
ingest_main(int argc, char **argv)
{
	const char *workspace = argc > 2 ? argv[2] : variable("CRABTEL_WORKSPACE");
	const char *source = argc > 3 && argv[3][0] != '\0' ? argv[3] : NULL;
	size_t length;
	char *data;
	Answer answer;

	if (argc < 2 || argc > 4)
		return usage_error(NULL);
	if ((data = read_to_end(STDIN_FILENO, &length)) == NULL)
		answer = (Answer){VERDICT_REFUSED, format("could not read standard input: %m")};
	else if (length > MAX_INGESTED_BYTES)
		answer =
			(Answer){VERDICT_REFUSED, format("the input may have 1023 MiB; compress or split it")};
	else if (http_is_chosen())
		answer = post_records(argv[1], &(Body){"application/octet-stream", data, length}, workspace,
							  source);
	else
		answer = database_query(
			"SELECT to_jsonb(counts) FROM crabtel.ingest($1, $2::bytea, $3, $4) AS counts",
			{.data = argv[1]}, {data, (int) length, true}, {.data = workspace}, {.data = source});
	free(data);
	database_disconnect();
	return answer.verdict == VERDICT_DONE ? print_counts(answer) : fail_with(answer);
}

int
flush_main(int argc, char **argv)
{
	bool takes_all = argc == 2 && strcmp(argv[1], "--all") == 0;
	Flush flush;

	if (argc > 1 + takes_all)
		return usage_error(NULL);

	flush = spool_flush(send_report, NULL, takes_all, INT64_MAX);
	database_disconnect();
	printf("sent=%d waiting=%d refused=%d\n", flush.sent, flush.waiting, flush.refused);
	if (flush.problem != NULL)
		say("%s", flush.problem);
	if (flush.foreign > 0)
		say("%d more in %s were made with another credential; --all sends them with this one",
			flush.foreign, spool_path());
	free(flush.problem);
	return flush.waiting + flush.refused > 0 ? EXIT_FAILURE : EXIT_SUCCESS;
}
