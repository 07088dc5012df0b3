/*
 * server_survey.h
 *	  Sees to the tables on each server of the warehouse, and finds where rows can go.
 */
#ifndef CRABTEL_SERVER_SURVEY_H
#define CRABTEL_SERVER_SURVEY_H

#include "workers/keeper/shipping_round.h"

/* Fills in the round's new survey, and goes on to deliver_next_store(). */
extern void survey_servers(Round *round);

#endif
