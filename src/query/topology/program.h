/*
 * program.h
 *	  What crabtel_hwloc and its caller agree on.
 */
#ifndef CRABTEL_HWLOC_PROGRAM_H
#define CRABTEL_HWLOC_PROGRAM_H

/* Installed beside the library. */
#define HWLOC_PROGRAM "crabtel_hwloc"

#define HWLOC_MAX_XML_BYTES (16 * 1024 * 1024)

#endif
