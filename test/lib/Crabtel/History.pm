# Four closed hours of history for three sandboxes, in slices that can be stored in any order, and
# all that can be asked about it.  Workspaces that were given the same must answer the same.
package Crabtel::History;

use strict;
use warnings;

use Exporter qw(import);
use File::Temp;
use IPC::Run;

our @EXPORT = qw(all_slices answers_of logs_sql metrics_sql since_sql slices_sql start_sql);

my $SLICES = 24;
my $SINCE = sprintf 'to_timestamp(%d)', (int(time / 3600) - 6) * 3600;
my $RANGE = "$SINCE, $SINCE + '4 hours'";

sub all_slices { return 0 .. $SLICES - 1; }
sub since_sql  { return $SINCE; }

# A tick is 10 s.  The slices interleave, so each has a part of every hour.
sub _ticks
{
	my @slices = @_;

	return sprintf q{generate_series(0, 1439) AS tick, generate_series(1, 3) AS box,
		LATERAL (SELECT %s + tick * interval '10 s' AS ts, 'box-' || box AS sandbox) AS place
		WHERE tick %% %d IN (%s)}, $SINCE, $SLICES, join ', ', @slices;
}

# Memory has gaps, and the counter is reset now and then.
sub metrics_sql
{
	my ($workspace, @slices) = @_;
	my $ticks = _ticks(@slices);

	return qq{
		INSERT INTO crabtel.sandbox_metrics (ts, workspace_id, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes)
		SELECT ts, '$workspace', sandbox, tick % 7 * box / 4.0, nullif(tick % 11, 0) << 20, tick % 500 * box
		FROM $ticks;};
}

# Unlike metrics, these count again if they are stored again.
sub logs_sql
{
	my ($workspace, @slices) = @_;
	my $ticks = _ticks(@slices);

	return qq{
		INSERT INTO crabtel.http_requests (ts, workspace_id, status, duration_ms)
		SELECT ts, '$workspace', 200 + tick % 5 * 75, tick % 90 + box FROM $ticks AND tick % 7 < 2;
		INSERT INTO crabtel.sandbox_events (ts, workspace_id, sandbox_id, type, metadata)
		SELECT
			ts, '$workspace', sandbox, (ARRAY['sandbox.running', 'vm.died'])[1 + (tick + box) % 2],
			jsonb_build_object('template', 'base', 'boot_ms', tick)
		FROM $ticks AND tick % 37 = 0;};
}

sub slices_sql
{
	my @arguments = @_;

	return metrics_sql(@arguments) . logs_sql(@arguments);
}

# The reports, and for 'raw' what ends with retention.  Sums may differ in their last bits.
sub answers_of
{
	my ($node, $workspace) = @_;
	my $rows = "WHERE workspace_id = '$workspace'";
	my %queries = (
		reports => qq{
			SELECT * FROM crabtel.overview('$workspace', $RANGE);
			SELECT * FROM crabtel.sandbox_series('$workspace', 'box-2', $RANGE, '1 hour');
			SELECT * FROM crabtel.usage_report('$workspace', $RANGE, 'sandbox');
			SELECT * FROM crabtel.boot_stats('$workspace', $RANGE);
			SELECT id, template, status, status_at FROM crabtel.sandboxes $rows ORDER BY id},
		raw => qq{
			SELECT count(*), sum(hashtext((ts, sandbox_id, cpu_pct, mem_bytes, net_rx_bytes)::text))
			FROM crabtel.sandbox_metrics $rows;
			SELECT count(*), count(DISTINCT (sandbox_id, seq)), max(seq) FROM crabtel.sandbox_events $rows;
			SELECT * FROM crabtel.overview('$workspace', $RANGE, '50 minutes')});

	return {
		map { $_ => $node->query("SET extra_float_digits = -4; $queries{$_}") }
		  keys %queries
	};
}

# Run SQL in the background.  Returns a sub that waits for its end, and returns its errors.
sub start_sql
{
	my ($node, $sql) = @_;
	my $script = File::Temp->new;
	my $errors;

	print {$script} $sql;
	close $script;
	my $psql =
	  IPC::Run::start([ qw(psql -Xq -o /dev/null -f), "$script", $node->connstr('postgres') ],
		'<', \undef, '2>', \$errors);

	return sub { $psql->finish; undef $script; return $errors };
}

1;
