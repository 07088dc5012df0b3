/*
 * probe_script.h
 *	  The shell functions that the probe defines on a box.
 */
#ifndef CRABTEL_PROBE_SCRIPT_H
#define CRABTEL_PROBE_SCRIPT_H

extern char *probe_script(const char *tag);

#endif
