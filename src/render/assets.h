/*
 * assets.h
 *	  The portal's style sheet and script, which every page carries inside it.
 */
#ifndef CRABTEL_ASSETS_H
#define CRABTEL_ASSETS_H

extern const char *content_security_policy(void);

#endif
