/*
 * child.c
 *	  Runs the command as if we were not there.
 *
 * The command stays in our process group, so the terminal and a CI runner reach it
 * directly.  A signal that is sent to us alone is passed on.  The kernel does not say
 * which of the two a signal was, and a second Ctrl-C makes many programs give up on
 * their clean-up.  So a witness waits in the same group: what it got too, all got.
 */
#include "child.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>

#define WITNESS_TIMEOUT_MS 1000

static sigset_t held_signals;
static sigset_t original_mask;
static struct sigaction original_sigchld;

/* From now on signals wait until we ask for them, in every thread. */
void
signals_hold(void)
{
	sigfillset(&held_signals);
	sigprocmask(SIG_BLOCK, &held_signals, &original_mask);

	/* If it were ignored, the kernel would throw away the command's status. */
	sigaction(SIGCHLD, &(struct sigaction){.sa_handler = SIG_DFL}, &original_sigchld);
}

static int
take_signal(const sigset_t *wanted, siginfo_t *info, Micros wait)
{
	struct timespec timeout = {Max(wait, 0) / SECOND, Max(wait, 0) % SECOND * 1000};

	return sigtimedwait(wanted, info, &timeout);
}

/* While there is no command: wait for a signal that asks us to end.  Returns it, or 0. */
int
signals_take_fatal(Micros wait)
{
	static const int fatal[] = {SIGHUP, SIGINT, SIGQUIT, SIGTERM};
	sigset_t wanted;
	int signal;

	sigemptyset(&wanted);
	for (size_t i = 0; i < lengthof(fatal); i++)
	{
		struct sigaction action;

		if (sigaction(fatal[i], NULL, &action) == 0 && action.sa_handler != SIG_IGN)
			sigaddset(&wanted, fatal[i]);
	}
	signal = take_signal(&wanted, NULL, wait);
	return Max(signal, 0);
}

static void
suffer(int signal)
{
	sigset_t only;

	sigemptyset(&only);
	sigaddset(&only, signal);
	sigaction(signal, &(struct sigaction){.sa_handler = SIG_DFL}, NULL);
	raise(signal);
	pthread_sigmask(SIG_UNBLOCK, &only, NULL);
	pthread_sigmask(SIG_BLOCK, &only, NULL);
}

/* A shell breaks out of a loop only if the signal has ended us too.  This returns in process 1. */
void
signals_die_of(int signal)
{
	prctl(PR_SET_DUMPABLE, 0);
	suffer(signal);
}

/* For each signal number that comes, say whether that signal is pending here. */
static void __attribute__((noreturn)) bear_witness(int socket, char **command)
{
	unsigned char signal;

	/* So that "pkill crabtel" is not taken for a signal to the group. */
	prctl(PR_SET_NAME, "(witness)");
	for (char *c = program_invocation_name; *command != NULL; command++)
	{
		char *end = *command + strlen(*command);

		memset(c, 0, end - c);
		c = end;
	}

	dup2(socket, STDIN_FILENO);
	closefrom(STDIN_FILENO + 1);
	while (read(STDIN_FILENO, &signal, 1) == 1)
	{
		sigset_t only;

		sigemptyset(&only);
		sigaddset(&only, signal);
		signal = take_signal(&only, NULL, 0) == signal;
		send(STDIN_FILENO, &signal, 1, MSG_NOSIGNAL);
	}
	_exit(EXIT_SUCCESS);
}

static void
start_witness(Child *child, char **command)
{
	int ends[2];

	child->witness_socket = -1;
	if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) != 0)
		return;
	child->witness = fork();
	if (child->witness == 0)
		bear_witness(ends[1], command);
	close(ends[1]);
	child->witness_socket = ends[0];
}

static bool
was_sent_to_group(Child *child, int signal)
{
	struct pollfd answer = {child->witness_socket, POLLIN, 0};
	unsigned char byte = signal;

	if (send(child->witness_socket, &byte, 1, MSG_NOSIGNAL) == 1 &&
		poll(&answer, 1, WITNESS_TIMEOUT_MS) == 1 && read(child->witness_socket, &byte, 1) == 1)
		return byte;

	/* A late answer would be taken for the next one. */
	close(child->witness_socket);
	child->witness_socket = -1;
	return false;
}

/* execvp() also says "permission denied" if a folder on the PATH is closed to us. */
static bool
is_on_path(const char *program)
{
	for (const char *rest = getenv("PATH"); rest != NULL; rest = strchr(rest, ':'))
	{
		char path[PATH_MAX];
		int length;

		rest += rest[0] == ':';
		length = (int) strcspn(rest, ":");
		snprintf(path, sizeof(path), "%.*s%s%s", length, rest, length > 0 ? "/" : "", program);
		if (access(path, F_OK) == 0)
			return true;
	}
	return false;
}

/* The exit codes are a shell's. */
static void __attribute__((noreturn)) become_command(char **command, pid_t parent)
{
	int error;

	/* SIGKILL cannot be passed on. */
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	if (getppid() != parent)
		_exit(EXIT_NOT_RECORDED);

	sigaction(SIGCHLD, &original_sigchld, NULL);
	sigprocmask(SIG_SETMASK, &original_mask, NULL);
	execvp(command[0], command);

	error = errno;
	if (error == EACCES && strchr(command[0], '/') == NULL && !is_on_path(command[0]))
		error = ENOENT;
	say("%s: %s", command[0], error == ENOENT ? "command not found" : strerror(error));
	_exit(error == ENOENT ? 127 : 126);
}

/* When the command closes a pipe, the other end should learn of it. */
static void
let_go_of_streams(void)
{
	int null = open("/dev/null", O_RDWR | O_CLOEXEC);

	dup2(null, STDIN_FILENO);
	dup2(null, STDOUT_FILENO);
	close(null);
}

/* No other thread may exist yet.  "command" must be the end of main()'s arguments. */
void
child_start(Child *child, char **command, Cgroup *cgroup)
{
	pid_t parent = getpid();
	struct rlimit files;

	/* Orphans then become our children, and their CPU time is counted. */
	prctl(PR_SET_CHILD_SUBREAPER, 1);

	*child = (Child){.pid = cgroup_fork(cgroup)};
	if (child->pid == 0)
		become_command(command, parent);
	if (child->pid < 0)
	{
		say("could not start %s: %m", command[0]);
		*child = (Child){.has_ended = true, .status = W_EXITCODE(126, 0)};
		return;
	}
	start_witness(child, command);
	let_go_of_streams();

	/* We keep two files open for each process. */
	if (getrlimit(RLIMIT_NOFILE, &files) == 0)
		setrlimit(RLIMIT_NOFILE, &(struct rlimit){files.rlim_max, files.rlim_max});
}

static void
reap(Child *child)
{
	int status;
	pid_t pid;

	while ((pid = waitpid(-1, &status, WNOHANG | WUNTRACED | WCONTINUED)) > 0)
	{
		if (pid != child->witness && WIFSIGNALED(status) && WTERMSIG(status) == SIGKILL)
			child->killed_count++;
		if (pid != child->pid)
			continue;
		child->is_stopped = WIFSTOPPED(status);
		child->has_ended = WIFEXITED(status) || WIFSIGNALED(status);
		child->status = status;
	}
}

static void
pass_on(Child *child, const siginfo_t *info)
{
	int signal = info->si_signo;
	bool has_it = was_sent_to_group(child, signal) && getpgid(child->pid) == getpgrp();

	if (signal == SIGTSTP || signal == SIGTTIN || signal == SIGTTOU || signal == SIGCONT)
		child->pending_stop = signal == SIGCONT ? 0 : signal;

	/* A write of our own may have raised it. */
	if (!has_it && info->si_pid != getpid())
		kill(child->pid, signal);
}

/* Returns after a signal, or that long. */
void
child_wait(Child *child, Micros longest)
{
	siginfo_t info;

	if (take_signal(&held_signals, &info, longest) < 0)
		return;
	if (info.si_signo == SIGCHLD)
		reap(child);
	else
		pass_on(child, &info);

	/* The shell takes the job for stopped once we are. */
	if (child->is_stopped && child->pending_stop != 0)
	{
		suffer(child->pending_stop);
		child->pending_stop = 0;
	}
}

int
child_exit_code(const Child *child)
{
	return WIFSIGNALED(child->status) ? 128 + WTERMSIG(child->status) : WEXITSTATUS(child->status);
}
