# Audit ingest beside COPY into jsonb plus INSERT ... SELECT, into a table with the same indexes;
# spans beside it; its memory as a file grows tenfold; and how soon a followed line can be read.
use strict;
use warnings;

use Crabtel::Bench;
use Crabtel::Cluster;
use Crabtel::Process;
use Crabtel::Sshd;
use Cwd qw(abs_path);
use IPC::Run;
use List::Util qw(max);
use PostgreSQL::Test::Utils;
use Time::HiRes qw(sleep time);

my $LINES = 200_000;
my $ROUNDS = 5;

# As OpenTelemetry's batch processors send them.
my $BATCH_SPANS = 512;

my $folder = abs_path(PostgreSQL::Test::Utils::tempdir());
my $node = Crabtel::Cluster->launch('audit', 'crabtel.log_dirs' => $folder, max_wal_size => '8GB');

sub audit_line
{
	my ($number) = @_;
	my $op = (qw(exec exec exec read_file write_file list_dir stat))[ rand 7 ];
	my $detail =
	  $op eq 'exec'
	  ? sprintf('exit=%d cmd=python train.py --out /work/run-%d', rand() < 0.1, $number)
	  : sprintf('/work/src/module_%d/file_%d.py', rand 50, rand 1000);

	return sprintf
	  qq({"sandbox_id":"sbx-%05d","op":"%s","detail":"%s","bytes":%d,"unix":%d,"ok":true}\n),
	  rand 500, $op, $detail, rand 50_000, 1_778_139_738 + $number / 100;
}

sub write_log
{
	my ($name, $lines) = @_;

	srand 1;
	append_to_file("$folder/$name", join q{}, map { audit_line($_) } 1 .. $lines);
	return "$folder/$name";
}

sub field
{
	my ($number, $content) = @_;

	# Perl packs the groups of a varint in the other order.
	my @groups = map { $_ | 128 } reverse unpack 'C*', pack 'w', length $content;

	$groups[-1] &= 127;
	return pack('C*', $number << 3 | 2, @groups) . $content;
}

# A reference stands for a double.
sub attributes
{
	my ($number, %values) = @_;

	return join q{}, map {
		field(
			$number,
			field(1, $_)
			  . field(
				2, ref $values{$_} ? pack('Cd<', 0x21, ${ $values{$_} }) : field(1, $values{$_})))
	} sort keys %values;
}

sub random_id
{
	my ($bytes) = @_;

	return pack 'C*', map { rand 256 } 1 .. $bytes;
}

# The four spans of a claim in Mitos: two of the controller, and two of forkd.
sub claim_spans
{
	my ($number) = @_;
	my ($trace, $parent, $snapshot) = (random_id(16), q{}, sprintf 'python-%d', rand 20);
	my %fork = (
		'snapshot.id' => $snapshot,
		'sandbox.id' => 'sbx-' . unpack('H*', random_id(6)),
		fork_time_ms => \rand 30);
	my $start = 1_778_139_738_000_000_000 + $number * 40_000_000;
	my @spans;

	for my $step (
		[
			'controller.reconcileClaim',
			'claim.name' => "claim-$number",
			'claim.namespace' => 'agents',
			pool => 'python'
		],
		[ 'controller.forkOnNode', node => sprintf('node-%d', rand 50), snapshot => $snapshot ],
		[ 'forkd.Fork', %fork ],
		[ 'engine.fork', %fork ])
	{
		my ($name, %values) = @{$step};
		my $id = random_id(8);

		$start += int rand 1e6;
		push @spans,
		  field(2,
				field(1, $trace)
			  . field(2, $id)
			  . field(4, $parent)
			  . field(5, $name)
			  . pack('CC CQ< CQ<', 0x30, 1, 0x39, $start, 0x41, $start + int rand 4e7)
			  . attributes(9, %values)
			  . field(15, q{}));
		$parent = $id;
	}
	return @spans;
}

# Each request is a statement, and so a transaction.
sub span_load
{
	my (%queues, @statements);

	for my $claim (1 .. $LINES / 4)
	{
		my @spans = claim_spans($claim);

		for my $service (qw(controller forkd))
		{
			my $file = "$folder/$service-$claim.pb";

			push @{ $queues{$service} }, splice @spans, 0, 2;
			next if @{ $queues{$service} } < $BATCH_SPANS && $claim < $LINES / 4;

			my $scope = join q{}, field(1, field(1, 'mitos')), splice @{ $queues{$service} };

			append_to_file($file,
				field(1, field(1, attributes(1, 'service.name' => $service)) . field(2, $scope)));
			push @statements, "SELECT crabtel.ingest_file('otlp', '$file')";
		}
	}
	return join ";\n", 'SET client_min_messages = warning', @statements;
}

sub peer_load
{
	my ($file, $detail, $exit_code) = @_;

	return qq{
		CREATE TEMP TABLE raw (doc jsonb);
		COPY raw FROM '$file' (FORMAT csv, QUOTE E'\\x01', DELIMITER E'\\x02');
		INSERT INTO peer (ts, workspace_id, action, sandbox_id, detail, exit_code, bytes, ok, stored_at)
		SELECT to_timestamp((doc ->> 'unix')::bigint), 'default', doc ->> 'op', doc ->> 'sandbox_id',
			$detail, $exit_code, (doc ->> 'bytes')::bigint, (doc ->> 'ok')::boolean, now()
		FROM raw};
}

# Every load starts from empty tables; a bare one has no indexes.
sub seconds_to_load
{
	my ($load, $name) = @_;
	my $drop_indexes = 'DROP INDEX ' . join ', ',
	  map { "crabtel_private.audit_log_by_$_" } qw(time action sandbox actor);

	$node->query('DROP TABLE IF EXISTS peer; DROP EXTENSION crabtel; CREATE EXTENSION crabtel');
	$node->query($drop_indexes) if $name =~ /^bare/;
	$node->query(
		'CREATE TABLE peer (LIKE crabtel_private.audit_log INCLUDING INDEXES); CHECKPOINT');
	return $node->query(
		"SELECT now() AS began \\gset\n$load;
		SELECT extract(epoch FROM now() - :'began')") =~ s/\A.*\n//sr;
}

sub compare_loads
{
	my $file = write_log('load.jsonl', $LINES);
	my $masked = q{regexp_replace(doc ->> 'detail',
		'((?:token|secret|password|key)=|bearer |://[^:/ ]+:)[^ @]+', '\1***', 'gi')};
	my %loads = (
		crabtel => "SELECT crabtel.ingest_file('forkd_audit', '$file')",
		spans => span_load(),
		plain => peer_load($file, q{doc ->> 'detail'}, 'NULL'),
		sanitizing => peer_load(
			$file,
			"left($masked, 256)",
			q{substring(doc ->> 'detail' FROM '^exit=(-?\d+)')::integer}));
	my %rates;

	$loads{"bare_$_"} = $loads{$_} for qw(crabtel plain);
	for (1 .. $ROUNDS)
	{
		push @{ $rates{$_} }, $LINES / seconds_to_load($loads{$_}, $_) for sort keys %loads;
	}
	die 'spans are missing' if $node->query('SELECT count(*) FROM crabtel.spans') != $LINES;
	my %rate = map { $_ => median(@{ $rates{$_} }) } keys %rates;

	report('ingest_file, rows a second', '%d', $rate{crabtel});
	report('COPY and INSERT ... SELECT, rows a second', '%d', $rate{plain});
	report('Ratio', '%.2f', $rate{crabtel} / $rate{plain}, at_least(2));
	report('The same with cut, exit code and one mask in SQL', '%d', $rate{sanitizing});
	report('Ratio', '%.2f', $rate{crabtel} / $rate{sanitizing});
	report('Ratio to the plain load if neither has indexes',
		'%.2f', $rate{bare_crabtel} / $rate{bare_plain});
	report('Spans a second', '%d', $rate{spans});
	report('Ratio to the audit log', '%.2f', $rate{spans} / $rate{crabtel}, at_least(0.5));
	return;
}

sub peak_memory_of_load
{
	my ($lines) = @_;
	my $file = write_log("memory-$lines.jsonl", $lines);
	my $psql =
	  IPC::Run::start([ qw(psql -XAtq -d), $node->connstr('postgres') . ' application_name=load' ],
		'<', \my $input, '>', \my $output);
	my $pid = $node->wait_for(q{SELECT pid FROM pg_stat_activity WHERE application_name = 'load'});
	my $peak = 0;

	$input = "SELECT crabtel.ingest_file('forkd_audit', '$file');\n";
	while (!$output)
	{
		$psql->pump_nb;
		$peak = max($peak, private_memory($pid));
		sleep 0.01;
	}
	$psql->finish;
	return $peak / 1e6;
}

sub slowest_followed_line
{
	my ($name, $via_lease) = @_;
	my $file = "$folder/$name.jsonl";
	my @seconds;

	$node->query(
		"INSERT INTO crabtel.sources (name, kind, location, via_lease)
		VALUES ('$name', 'forkd_audit', '$file', $via_lease)");
	for my $line (1 .. 21)
	{
		my $began = time;

		append_to_file($file, qq({"op":"$name","unix":1778139738}\n));
		$node->query(
			"SET statement_timeout = '30s';
			DO \$\$ BEGIN
				WHILE (SELECT count(*) FROM crabtel.audit_log WHERE action = '$name') < $line LOOP
					PERFORM pg_sleep(0.01);
				END LOOP;
			END \$\$");
		push @seconds, time - $began;
		sleep rand 0.5;
	}

	# The first line waits for the source to start.
	return max(@seconds[ 1 .. $#seconds ]);
}

report_machine();
compare_loads();

my ($small, $large) = map { peak_memory_of_load($_) } 100_000, 1_000_000;
report('Private memory for 100,000 lines', '%.1f MB', $small);
report('Private memory for 1,000,000 lines', '%.1f MB', $large, at_most(1.2 * $small));

$node->add_lease('box', Crabtel::Sshd->new, target => 'logs');
report(
	'Slowest of 20 lines of a local file',
	'%.2f s', slowest_followed_line('local', 'NULL'),
	at_most(1));
report(
	'Slowest of 20 lines over SSH',
	'%.2f s', slowest_followed_line('remote', q{'box'}),
	at_most(1));
finish_report();
