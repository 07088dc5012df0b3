/*
 * time_zone.c
 *	  What the name of a time zone stands for.
 *
 * The server's own abbreviations will not do.  They are a setting of the session, and
 * they choose one meaning of those that have several, such as CST and IST.
 */
#include "postgres.h"

#include "pgtime.h"
#include "utils/timestamp.h"

#include "formats/text/time_zone.h"

#define UNCLEAR_ZONE "is ambiguous: its zone is unknown or has several meanings; write it as +01:00"

typedef struct Abbreviation
{
	const char *name;
	double hours_east;
} Abbreviation;

/* Those to which the tz database gives one offset, and that are not in common use for another. */
static const Abbreviation abbreviations[] = {
	{"Z", 0},		{"UT", 0},	  {"UTC", 0},	{"GMT", 0},	  {"WET", 0},	{"WEST", 1},
	{"CET", 1},		{"CEST", 2},  {"MET", 1},	{"MEST", 2},  {"MEZ", 1},	{"MESZ", 2},
	{"EET", 2},		{"EEST", 3},  {"MSK", 3},	{"WAT", 1},	  {"CAT", 2},	{"SAST", 2},
	{"EAT", 3},		{"IDT", 3},	  {"PKT", 5},	{"WIB", 7},	  {"WITA", 8},	{"WIT", 9},
	{"HKT", 8},		{"SGT", 8},	  {"JST", 9},	{"KST", 9},	  {"AWST", 8},	{"ACST", 9.5},
	{"ACDT", 10.5}, {"AEST", 10}, {"AEDT", 11}, {"NZST", 12}, {"NZDT", 13}, {"NST", -3.5},
	{"NDT", -2.5},	{"ADT", -3},  {"EST", -5},	{"EDT", -4},  {"MST", -7},	{"MDT", -6},
	{"PDT", -7},	{"AKST", -9}, {"AKDT", -8}, {"HST", -10}, {"HDT", -9},
};

static const char *const areas[] = {"Africa/",
									"America/",
									"America/Argentina/",
									"America/Indiana/",
									"America/Kentucky/",
									"America/North_Dakota/",
									"Antarctica/",
									"Arctic/",
									"Asia/",
									"Atlantic/",
									"Australia/",
									"Brazil/",
									"Canada/",
									"Chile/",
									"Etc/",
									"Europe/",
									"Indian/",
									"Mexico/",
									"Pacific/",
									"US/"};

/*
 * pg_tzset() would also take POSIX rules, and keeps what it has loaded for good.  So it gets
 * only names of places, of which there are a few hundred.
 */
static bool
is_place(const char *name)
{
	const char *slash = strrchr(name, '/');

	if (slash == NULL || strpbrk(name, "0123456789.") != NULL)
		return false;
	for (size_t i = 0; i < lengthof(areas); i++)
	{
		if (strlen(areas[i]) == (size_t) (slash + 1 - name) &&
			pg_strncasecmp(name, areas[i], strlen(areas[i])) == 0)
			return true;
	}
	return false;
}

/* DetermineTimeZoneOffset() would guess in the hour that clocks skip or repeat. */
static const char *
offset_in_place(const char *name, Timestamp local, int *seconds_east)
{
	const pg_tz *zone = is_place(name) ? pg_tzset(name) : NULL;
	pg_time_t clock = timestamptz_to_time_t(local);
	pg_time_t day_before = clock - SECS_PER_DAY;
	pg_time_t change;
	long before;
	long after;
	int is_summer;
	int found = zone ? pg_next_dst_boundary(&day_before, &before, &is_summer, &change, &after,
											&is_summer, zone)
					 : -1;
	bool fits_before;
	bool fits_after;

	if (found < 0)
		return UNCLEAR_ZONE;
	fits_before = found == 0 || clock - before < change;
	fits_after = found > 0 && clock - after >= change;
	if (fits_before == fits_after)
		return "is ambiguous: its zone skips or repeats that hour; write the zone as +01:00";
	*seconds_east = (int) (fits_before ? before : after);
	return NULL;
}

/* People write EST all year, and Moscow has changed what MSK is. */
static bool
is_in_force(const Abbreviation *known, Timestamp local)
{
	const char *home = strcmp(known->name, "EST") == 0	 ? "America/New_York"
					   : strcmp(known->name, "MSK") == 0 ? "Europe/Moscow"
														 : NULL;
	int seconds_east;

	/* Where clocks repeat an hour, the abbreviation says which of the two is meant. */
	return home == NULL || offset_in_place(home, local, &seconds_east) != NULL ||
		   seconds_east == (int) (known->hours_east * SECS_PER_HOUR);
}

/* The offset when clocks there show "local", in whole seconds.  Returns a complaint, or NULL. */
const char *
time_zone_offset(const char *name, Timestamp local, int *seconds_east)
{
	for (const Abbreviation *known = abbreviations; known < abbreviations + lengthof(abbreviations);
		 known++)
	{
		if (pg_strcasecmp(name, known->name) != 0)
			continue;
		*seconds_east = (int) (known->hours_east * SECS_PER_HOUR);
		if (!is_in_force(known, local))
			return "is ambiguous: its zone was not in force on that day; write it as +01:00";
		return NULL;
	}
	return offset_in_place(name, local, seconds_east);
}
