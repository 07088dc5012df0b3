# Chromium opens every page: of a fresh install, of a platform at work, and with hostile names.
use strict;
use warnings;
use utf8;

use Crabtel::Browser;
use Crabtel::Portal;
use Encode                  qw(encode_utf8);
use PostgreSQL::Test::Utils qw(slurp_file);
use Test::More;

my $node = Crabtel::Portal->launch('pages');
my $browser = Crabtel::Browser->new($node);

sub opens_cleanly
{
	my ($path, $name, $status) = @_;

	$browser->visit($path);
	return is_deeply($browser->flaws($status), [], $name) || diag explain $browser->flaws($status);
}

sub escaped
{
	my ($text) = @_;

	return encode_utf8($text) =~ s/([^A-Za-z0-9])/sprintf '%%%02X', ord $1/ger;
}

sub load
{
	my ($file, @options) = @_;

	return $node->safe_psql('postgres', slurp_file("test/browser/$file"),
		extra_params => \@options);
}

$browser->set_width(360);
opens_cleanly('/portal', 'the login page', 401);
opens_cleanly('/login?token=wrong', 'a refused login', 401);

$browser->visit('/login?token=' . $node->add_member('newcomer', 'reader', 'unused'));
my @sections =
  @{ $browser->run('return Array.from(document.querySelectorAll("nav a"), (a) => a.pathname)') };
cmp_ok(scalar @sections, '>=', 11, 'the navigation has every section');

# By now two of them have this test's own requests and grants to show.
for my $path (map { m{/observability|/audit} ? "$_?to=2020-01-01" : $_ } @sections)
{
	opens_cleanly($path, "fresh install: $path");
	ok($browser->text('.empty p'), "fresh install: $path says what to do next");
}
opens_cleanly('/nowhere', 'an unknown page', 404);
opens_cleanly('/usage?range=soon', 'a bad parameter', 400);

load('fleet.sql');
$browser->visit('/login?token=' . $node->add_token('ops'));
for my $path (@sections)
{
	opens_cleanly($path, "at work: $path");
	is($browser->text('.empty'), undef, "at work: $path has something to show");
}
for my $path (
	'/portal/leases/blue-crab', '/portal/runs/run_1',
	'/sandboxes/sbx-1', '/portal/jobs/' . $node->query('SELECT id FROM crabtel.jobs'))
{
	opens_cleanly($path, "at work: $path");
	ok(@{ $browser->texts('.plot') } >= 2, "at work: $path has its charts");
}

sub opens_slowest_trace
{
	my ($query, $name) = @_;

	$browser->visit("/portal/traces$query");
	return opens_cleanly(
		$browser->run('return document.querySelector("td.code a").getAttribute("href")'), $name);
}

opens_slowest_trace(q{}, 'at work: the slowest trace');
is_deeply(
	$browser->run(
		'return Array.from(document.querySelectorAll(".timing rect"),
			(bar) => Math.round(100 * bar.getBBox().width / bar.parentNode.clientWidth))'),
	[ 100, 56, 50, 44, 27, 16 ],
	'at work: its bars are as long as its spans');

# Markup and addresses; then what is hard to lay out.  Each is as long as a name may be, or nearly.
my @names = (
	q{javascript:wasRun=1//"'></title></option><script>wasRun=1</script><img src=x onerror=wasRun=1>}
	  . qq{" onfocus="wasRun=1 &amp; {} {/} /../a%2Fb%zz%?x=1#y+\\\nline},
	"\x{202E}שלום🦀" . 'W' x 220);

for my $i (keys @names)
{
	my $name = $names[$i];
	my $query = '?workspace=' . escaped($name);

	load('hostile.sql', '--set=name=' . encode_utf8($name));
	$browser->visit(
		'/login?token=' . $node->query(q{SELECT crabtel.create_token(max(oid)) FROM pg_roles}));
	for my $path (@sections)
	{
		opens_cleanly("$path$query", "name $i: $path");
		ok(index($browser->text('main'), $name) >= 0, "name $i: $path shows it as text");
	}

	for my $path (qw(/portal /portal/runs /portal/jobs /sandboxes))
	{
		$browser->visit("$path$query");
		my $label = $browser->text('td.name a');

		$browser->visit(
			$browser->run('return document.querySelector("td.name a").getAttribute("href")'));
		is($browser->text('h1'), $label, "name $i: the link on $path leads to its page");
		is_deeply($browser->flaws, [], "name $i: the page behind $path");
	}

	opens_slowest_trace($query, "name $i: in a trace");
	is($browser->text('h1'), $name, "name $i: as a span's name");
	opens_cleanly("/usage$query&group_by=" . escaped($name), "name $i: as a label to group by");
	opens_cleanly('/portal/runs/no' . escaped($name), "name $i: in an error", 404);
	opens_cleanly("/audit$query&actor=" . escaped($name) . '&' . escaped($name) . '=1',
		"name $i: in a form's fields");
	is($browser->text('tbody a'), $name, "name $i: as a filter");
}

done_testing();
