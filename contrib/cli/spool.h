/*
 * spool.h
 *	  Reports that wait to be sent, as files in a folder.
 */
#ifndef CRABTEL_SPOOL_H
#define CRABTEL_SPOOL_H

#include "answer.h"

/* What is known of a waiting report, which is also the end of its file's name. */
typedef enum Standing
{
	STANDING_RUNNING,
	STANDING_FINISHED,
	STANDING_UNOWNED, /* finished, and its credential was not accepted; any may send it */
	STANDING_REFUSED, /* kept for a person to look at */
} Standing;

typedef struct Flush
{
	int sent;
	int refused;
	int waiting;
	int foreign;   /* made with another credential, and left alone */
	char *problem; /* the first */
} Flush;

extern const char *spool_path(void);
extern bool spool_put(const char *run_id, Standing standing, const char *report);
extern int spool_keep(const char *run_id, Verdict verdict);
extern void spool_remove(const char *run_id);
extern Flush spool_flush(Answer (*send)(const char *report), const char *except_run, bool takes_all,
						 Micros deadline);

#endif
