/*
 * assets.c
 *	  The portal's style sheet and script, which every page carries inside it.
 *
 * A page is then whole, also from portal(), and nothing is served without a token.
 * The security policy allows exactly these two, by their hashes.
 */
#include "postgres.h"

#include "utils/builtins.h"
#include "utils/memutils.h"
#include "utils/resowner.h"

#include "base/versions.h"
#include "formats/text/base64.h"
#include "render/assets.h"

/* The paths are from the top of the source tree, where make runs. */
#define EMBED(name, path)                                                                          \
	__asm__(".pushsection .rodata\n" #name ": .incbin \"" path "\"\n.byte 0\n.popsection")

EMBED(portal_style, "src/render/portal.css");
EMBED(portal_script, "src/render/portal.js");

extern const char portal_style[] __attribute__((visibility("hidden")));
extern const char portal_script[] __attribute__((visibility("hidden")));

static char *
hash_source(const char *asset)
{
	bytea *hash = DatumGetByteaP(DirectFunctionCall1(sha256_bytea, CStringGetTextDatum(asset)));

	return psprintf("'sha256-%s'", base64_of(VARDATA(hash), VARSIZE(hash) - VARHDRSZ));
}

/* Only the first call allocates. */
const char *
content_security_policy(void)
{
	static const char *policy;

	if (policy == NULL)
	{
		/* Hashing needs a resource owner. */
		ResourceOwner caller = CurrentResourceOwner;

		CurrentResourceOwner = ResourceOwnerCreate(NULL, "crabtel assets");
		policy = MemoryContextStrdup(
			TopMemoryContext,
			psprintf("default-src 'none'; style-src %s; script-src %s; img-src data:; "
					 "connect-src 'self'; form-action 'self'; base-uri 'none'; "
					 "frame-ancestors 'none'",
					 hash_source(portal_style), hash_source(portal_script)));
		CurrentResourceOwner = caller;
	}
	return policy;
}

/* SQL: both, as elements of a page's head. */
PG_FUNCTION_INFO_V1(crabtel_assets);
Datum
crabtel_assets(PG_FUNCTION_ARGS)
{
	PG_RETURN_TEXT_P(cstring_to_text(
		psprintf("<style>%s</style><script>%s</script>", portal_style, portal_script)));
}
