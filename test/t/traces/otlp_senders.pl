# OpenTelemetry's own exporters send a claim's trace from two processes, and it comes back whole.
use strict;
use warnings;

use Crabtel::Operator;
use Crabtel::Receiver;
use IPC::Run ();
use Test::More;

my $node = Crabtel::Receiver->launch('main');
my $token = $node->add_write_only_token('crabtel_admin');
$node->wait_for_grpc;

delete @ENV{ grep { /^OTEL_|_proxy$/i } keys %ENV };
$ENV{OTEL_EXPORTER_OTLP_HEADERS} = "Authorization=Bearer%20$token";
$ENV{CLAIMED_AT} = time;

sub send_half
{
	my (@arguments) = @_;

	IPC::Run::run([ 'node', 'test/lib/claim_trace.js', @arguments ], '>', \my $traceparent)
	  or die "the exporter failed: @arguments";
	return $traceparent =~ s/\n//r;
}

for my $exporter (qw(grpc proto http))
{
	$ENV{OTEL_EXPORTER_OTLP_ENDPOINT} =
	  $exporter eq 'grpc' ? 'http://' . $node->grpc_address : $node->url;
	$ENV{OTEL_EXPORTER_OTLP_COMPRESSION} = 'none';
	my $traceparent = send_half($exporter, 'controller');
	$ENV{OTEL_EXPORTER_OTLP_COMPRESSION} = 'gzip';
	send_half($exporter, 'forkd', $traceparent);
	my (undef, $trace) = split /-/, $traceparent;

	is( $node->query(q{SELECT span, start_ms, duration_ms, service, note FROM crabtel.trace(:'id')},
			id => $trace)
		  . "\n",
		<<~'TREE', "$exporter: the four spans are one tree");
		controller.reconcileClaim|0|42|controller|
		  controller.forkOnNode|3|35|controller|
		    forkd.Fork|5|31|forkd|
		      engine.fork|6|27|forkd|
		TREE
	is( $node->query(
			q{SELECT sandbox_id, attributes -> 'fork_time_ms', attributes ? 'env.secret'
			  FROM crabtel.spans WHERE trace_id = :'id' AND name = 'engine.fork'},
			id => $trace),
		'sb-1|27.5|f',
		'... with the attributes that are allowed');
}

is(complaints($node), q{}, 'the server has no complaint');

done_testing();
