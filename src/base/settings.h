/*
 * settings.h
 *	  The crabtel.* configuration parameters.
 */
#ifndef CRABTEL_SETTINGS_H
#define CRABTEL_SETTINGS_H

#define MAX_PORTAL_WORKERS 32

typedef struct Settings
{
	char *database;
	int sample_interval_ms;
	int sample_timeout_ms;
	int process_interval_ms;
	int ring_size;
	int frame_ring_seconds;
	int maintenance_interval_ms;
	int alert_interval_ms;
	int run_lost_after_ms;
	int stale_after_seconds;
	double pill_percent;
	double pill_load;
	char *secret_dirs;
	char *log_dirs;
	char *listen;
	char *tls_certificate_path;
	char *tls_key_path;
	int portal_workers;
	int portal_timeout_ms;
	char *otlp_grpc_listen;
	char *otlp_endpoint;
	char *otlp_token_path;
	char *otlp_ca_path;
} Settings;

extern Settings settings;

extern void settings_define(void);
extern bool split_address(const char *address, char **host, char **port);

static inline bool
is_portal_wanted(void)
{
	return settings.listen[0] != '\0' || settings.otlp_grpc_listen[0] != '\0';
}

#endif
