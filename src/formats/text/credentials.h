/*
 * credentials.h
 *	  Masks what looks like a credential in a command line or a message.
 */
#ifndef CRABTEL_CREDENTIALS_H
#define CRABTEL_CREDENTIALS_H

#include "utils/jsonb.h"

extern char *mask_credentials(char *text, bool is_cut_short);
extern Jsonb *mask_jsonb_credentials(Jsonb *json);

#endif
