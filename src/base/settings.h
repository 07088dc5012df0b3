/*
 * settings.h
 *	  The crabtel.* configuration parameters.
 */
#ifndef CRABTEL_SETTINGS_H
#define CRABTEL_SETTINGS_H

typedef struct Settings
{
	char *database;
	int sample_interval_ms;
	int sample_timeout_ms;
	int process_interval_ms;
	int ring_size;
	int frame_ring_seconds;
	int maintenance_interval_ms;
	int stale_after_seconds;
	double pill_percent;
	double pill_load;
	char *secret_dirs;
	char *log_dirs;
	char *listen;
	char *otlp_grpc_listen;
} Settings;

extern Settings settings;

extern void settings_define(void);
extern bool session_is_restoring(void);

#endif
