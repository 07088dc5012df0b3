# A SQL_ASCII database takes any bytes.  A name that is not UTF-8 must not stop what goes out.
use strict;
use warnings;

use Crabtel::FakePlatform;
use Crabtel::Portal;
use Crabtel::Wait;
use List::Util qw(first);
use Test::More;

my $node = Crabtel::Portal->new('main');
$node->configure('crabtel.alert_interval' => '100ms');
$node->start;
$node->safe_psql('template1',
	q{DROP DATABASE postgres WITH (FORCE); CREATE DATABASE postgres TEMPLATE template0 ENCODING SQL_ASCII}
);
$node->query('CREATE EXTENSION crabtel');

my $manager = Crabtel::FakePlatform->new;
$manager->answer('/api/v2/alerts', q{});
$node->query(
	q{
	INSERT INTO crabtel.alertmanagers VALUES (:'url');
	UPDATE crabtel.alert_rules SET hold = '0';
	INSERT INTO crabtel.leases (id) VALUES (E'caf\xe9');
	SELECT crabtel.ingest('prometheus', 'mitos_pool_ready_snapshots{pool="a"} 0', E'caf\xe9')},
	url => $manager->url);

my $post = wait_until(
	'a post of alerts',
	sub {
		first { $_->{body} =~ /WarmPoolStarved/ } $manager->requests;
	});
like $post->{body}, qr/"workspace": "caf\?"/, 'alerts are posted, with a mark for the stray byte';

$node->wait_for_portal;
my $token = $node->add_member('ann', 'admin');
like $node->request(GET => $_, token => $token)->{content}, qr/caf\?/, "$_ has the lease"
  for qw(/portal /v1/leases /metrics);

done_testing;
