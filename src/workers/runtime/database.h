/*
 * database.h
 *	  What a worker needs to know about the database that it works in.
 */
#ifndef CRABTEL_DATABASE_H
#define CRABTEL_DATABASE_H

typedef struct Installation
{
	Oid id; /* of the extension; invalid if it is not there */
	bool matches_library;
	bool is_subscriber; /* it is a copy, which only logical replication may change */
} Installation;

extern bool database_accepts_connections(const char *name);
extern void database_connect(const char *name);
extern void database_connect_as(Oid database, Oid role);
extern void database_pin_settings(const char *synchronous_commit);
extern bool database_is_claimed(void);
extern Installation database_find_installation(void);

#endif
