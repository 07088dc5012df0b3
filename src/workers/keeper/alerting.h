/*
 * alerting.h
 *	  The keeper's evaluation of alerts, and their way to Alertmanager.
 */
#ifndef CRABTEL_ALERTING_H
#define CRABTEL_ALERTING_H

extern void alerting_tick(void);
extern void alerting_stop(void);

#endif
