/*
 * subcommands.h
 *	  Each takes the arguments from its own name on, and returns the exit code.
 */
#ifndef CRABTEL_SUBCOMMANDS_H
#define CRABTEL_SUBCOMMANDS_H

extern int run_main(int argc, char **argv);
extern int flush_main(int argc, char **argv);
extern int status_main(int argc, char **argv);
extern int history_main(int argc, char **argv);
extern int ingest_main(int argc, char **argv);

extern int show_help(void);
extern int usage_error(const char *problem);

#endif
