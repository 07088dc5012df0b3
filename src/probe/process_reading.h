/*
 * process_reading.h
 *	  One look at a process, from the files of /proc.
 */
#ifndef CRABTEL_PROCESS_READING_H
#define CRABTEL_PROCESS_READING_H

#define BOOT_ID_LENGTH 36

typedef enum Presence
{
	PROCESS_UNREADABLE, /* it may or may not be there */
	PROCESS_ABSENT,
	PROCESS_PRESENT,
} Presence;

/* Figures are NaN where missing.  A process that is present has "started" and "cpu_seconds". */
typedef struct ProcessReading
{
	int pid;
	Presence presence;
	char boot_id[BOOT_ID_LENGTH + 1]; /* empty if unknown */
	double uptime;					  /* of the machine, in seconds */
	double started;					  /* in ticks after the boot */
	double cpu_seconds;
	double threads;
	double virtual_bytes;
	double resident_bytes;
	double read_bytes;
	double written_bytes;
} ProcessReading;

extern ProcessReading process_reading_of(int pid);
extern void process_read_boot_id(ProcessReading *reading, const char *text);
extern void process_read_stat(ProcessReading *reading, char *text, double page_bytes);
extern void process_read_sections(ProcessReading *reading, char *sections, const char *separators);
extern double process_age(const ProcessReading *reading);

#endif
