# A real Prometheus scrapes /metrics, and its queries return what was sampled.
use strict;
use warnings;

use Crabtel::Portal;
use Crabtel::Prometheus;
use Crabtel::Sshd;
use Crabtel::Wait;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Portal->launch('main');
my $prometheus =
  Crabtel::Prometheus->new(portal => $node, token => $node->add_member('ann', 'reader', 'acme'));
my $odd_name = qq(a"b\\c\nd,e}f{);

my $bare = $node->request(GET => '/metrics', token => $node->add_member('eve', 'reader'));
unlike $bare->{content}, qr/workspace=/, 'a reader without a workspace gets no series of one';
like $bare->{headers}{'content-type'}, qr{\Atext/plain; version=0\.0\.4\b},
  'and is still told the format';

$node->add_lease('box', $sshd, workspace_id => 'acme');
$node->query(<<~'SQL');
	INSERT INTO crabtel.leases (id, workspace_id) VALUES (E'a"b\\c\nd,e}f{', 'acme'), ('hidden', 'other');
	INSERT INTO crabtel.lease_samples (lease_id, load1, memory_total_bytes)
	SELECT id, 1.25, 4096 FROM crabtel.leases WHERE host IS NULL;
	SQL
my $memory =
  $node->wait_for(q{SELECT memory_total_bytes FROM crabtel.lease_status WHERE id = 'box'});

my $totals = wait_until(
	'a scrape of both leases',
	sub {
		my $found = $prometheus->values_by('crabtel_lease_memory_total_bytes', 'lease');
		return keys %$found >= 2 && $found;
	});
is_deeply $totals, { box => $memory, $odd_name => 4096 },
  'a query returns the sampled values, under their exact names, of the token\'s workspaces alone';
is $prometheus->values_by('crabtel_lease_load1', 'lease')->{$odd_name}, 1.25, 'a fraction too';

$node->query(q{SELECT crabtel.revoke_token(id) FROM crabtel.tokens WHERE member = 'ann'::regrole});
ok wait_until(
	'a refused scrape',
	sub {
		$prometheus->request(GET => '/api/v1/targets') =~ /"lastError":"[^"]*\b401\b/;
	}),
  'with its token revoked, Prometheus is refused';

done_testing;
