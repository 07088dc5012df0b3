-- Lets readers run what the routes need.  All of it runs with their own rights.

DO $$
DECLARE
	routine regprocedure;
BEGIN
	FOR routine IN
		SELECT oid
		FROM pg_proc
		WHERE pronamespace = 'crabtel_private'::regnamespace AND (
			prorettype IN ('html'::regtype, 'html[]'::regtype)
			OR proargtypes[0] IN ('request'::regtype, 'span'::regtype)
		)
	LOOP
		EXECUTE format('GRANT EXECUTE ON FUNCTION %s TO crabtel_reader', routine);
	END LOOP;
END
$$;

GRANT EXECUTE ON FUNCTION
	crabtel.portal, ago, csv_cell, csv_number, duration_of, event_json, figure, health_pills, joined_key, key_part, label_list,
	moment, money_text, name_meant, page_size, query_string, run_headings, run_name, share_of, tone, usage_key, used_since
TO crabtel_reader;
GRANT EXECUTE ON FUNCTION ingest_for_http, otlp_response TO crabtel_writer;

SET LOCAL search_path = crabtel, pg_temp;
