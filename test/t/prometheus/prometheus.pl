# prometheus() passes the real promtool.
use strict;
use warnings;

use Crabtel::Cluster;
use Crabtel::Operator;
use Crabtel::Sshd;
use IPC::Run;
use Test::More;

my $sshd = Crabtel::Sshd->new;
my $node = Crabtel::Cluster->launch('main');

# The output ends in one line break; psql adds another, and query() takes that off.
sub checked_metrics
{
	my ($what, $role) = @_;
	my $text = $node->query('SET ROLE ' . ($role // 'NONE') . '; SELECT crabtel.prometheus()');
	my $remarks;

	ok IPC::Run::run([qw(promtool check metrics)], '<', \$text, '>&', \$remarks),
	  "promtool passes $what";
	is $remarks, q{}, 'without a remark';
	return $text;
}

wait_for_workers($node, 'running');
my $text = checked_metrics('an empty fleet');
like $text, qr/^crabtel_worker_up\{worker="$_"\} 1$/m, "the $_ is up"
  for qw(sampler ingester keeper);

$node->add_lease('box', $sshd);
$node->add_lease('broken', $sshd, ssh_key_path => '/nowhere');
$node->query(q{SELECT crabtel.start_run('box')});
$node->wait_for_error('broken');
$node->wait_for(q{SELECT processed > 0 AND failed > 0 FROM crabtel.workers WHERE name = 'sampler'});

$text = checked_metrics('real samples');
like $text, qr/^crabtel_$_$/m, $_
  for 'lease_up\{lease="box",workspace="default"\} 1',
  'lease_up\{lease="broken",workspace="default"\} 0',
  'lease_memory_total_bytes\{lease="box",workspace="default"\} [1-9]\S*',
  'worker_processed_total\{worker="sampler"\} [1-9]\d*',
  'worker_failed_total\{worker="sampler"\} [1-9]\d*';
unlike $text, qr/load1\{lease="broken"/, 'a missing figure has no series';

$node->query(<<~'SQL');
	INSERT INTO crabtel.leases (id, workspace_id) VALUES
		(E'a"b\\c\nd,e}f{', E'w\\n"} 1\n# TYPE'), (E'crab \U0001F980\t\r', E'\\');
	INSERT INTO crabtel.lease_samples (lease_id, load1, load5, load15, memory_used_bytes)
	SELECT id, 1e-9, 'NaN', 'Infinity', 2 ^ 62 FROM crabtel.leases WHERE host IS NULL;
	CREATE ROLE reader IN ROLE crabtel_reader;
	SQL
$text = checked_metrics('hostile labels and figures');
my $labels = <<~'TEXT' =~ s/\n//r;
	{lease="a\"b\\c\nd,e}f{",workspace="w\\n\"} 1\n# TYPE"}
	TEXT
like $text, qr/^crabtel_lease_load1\Q$labels\E /m, 'a label is escaped exactly';

$text = checked_metrics('what a reader without a workspace gets', 'reader');
unlike $text, qr/workspace=|processed/, 'which tells nothing of any workspace';

change_setting($node, 'crabtel.database', 'template1');
wait_for_workers($node, 'no extension');
like checked_metrics('idle workers'), qr/^crabtel_worker_up\{worker="sampler"\} 0$/m,
  'they are down';

done_testing;
