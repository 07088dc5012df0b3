# What a reader does in the portal, in Chromium: log in, look, narrow down, follow, log out.
use strict;
use warnings;

use Crabtel::Browser;
use Crabtel::Portal;
use Test::More;

my $node = Crabtel::Portal->launch('use');
my $browser = Crabtel::Browser->new($node);
my $token = $node->add_member('ann', 'reader', 'default', 'other');

sub add_events
{
	my ($first, $last) = @_;

	return $node->query(
		q{INSERT INTO crabtel.sandbox_events (sandbox_id, type, message)
		  SELECT 'box-01', 'note', n FROM generate_series(:first, :last) AS n},
		first => $first,
		last => $last);
}

sub is_dark
{
	my ($red) = $browser->run('return getComputedStyle(document.body).backgroundColor') =~ /(\d+)/;

	return $red < 128;
}

$node->query(
	q{INSERT INTO crabtel.leases (id) SELECT 'box-' || to_char(n, 'FM00') FROM generate_series(1, 60) AS n;
	  INSERT INTO crabtel.leases (id, workspace_id) VALUES ('elsewhere', 'other');
	  INSERT INTO crabtel.lease_samples (lease_id, captured_at, load1)
	  SELECT 'box-01', now() - n * interval '15 s', n + 0.25 FROM generate_series(1, 3) AS n;
	  INSERT INTO crabtel.audit_log (ts, actor_id, action)
	  VALUES (now() - interval '1 min', 'ci', 'recent'), (now() - interval '2 days', 'ci', 'earlier')}
);

subtest 'logging in by the form' => sub {
	$browser->visit('/portal/leases/box-01');
	$browser->follow('[name=token]', 'wrong');
	like($browser->text('.notice'), qr/unknown, revoked or expired/, 'a wrong token is told so');
	$browser->follow('[name=token]', $token);
	is($browser->path, '/portal/leases/box-01', 'a right one leads to the page first asked for');
	is($browser->run('return document.cookie'), q{}, 'scripts cannot read the session');
};

subtest 'values on hover' => sub {
	$browser->hover('.readout:nth-of-type(2)');
	like($browser->text('#tip'), qr/UTC\n1 min: 2\.25\n/, 'a point shows its time and value');
	$browser->hover('h1');
	is($browser->text('#tip'), undef, 'until the pointer leaves');
};

subtest 'light and dark' => sub {
	ok(!is_dark(), 'light on a light system');
	$browser->prefer_scheme('dark');
	$browser->visit('/portal');
	ok(is_dark(), 'dark on a dark one');
	$browser->click('#theme');
	ok(!is_dark(), 'the button switches');
	$browser->visit('/audit');
	ok(!is_dark(), 'and the choice is kept');
};

subtest 'ranges and workspaces' => sub {
	my $actions = sub { join q{ }, $browser->text('tbody') =~ /(recent|earlier)/g };

	$browser->follow('[name=actor]', 'ci');
	is($actions->(), 'recent earlier', 'a week at first');
	$browser->follow('.choices a[href*="range=1h"]');
	is($actions->(), 'recent', 'an hour');
	is($browser->text('.choices [aria-current=true]'), '1h', 'which is marked');

	$browser->click('.dates summary');
	$browser->run(
		q{for (const [name, days] of [["from", 3], ["to", 1]]) {
			document.querySelector(`[name=${name}]`).value =
				new Date(Date.now() - days * 864e5).toISOString().slice(0, 16);
		}});
	$browser->follow('.dates button');
	is($actions->(), 'earlier', 'two dates');

	$browser->visit('/sandboxes');
	$browser->follow('option[value=other]');
	is_deeply($browser->texts('td.name a'), ['elsewhere'], 'another workspace');
};

subtest 'search and paging' => sub {
	$browser->visit('/portal');
	$browser->follow('[name=q]', 'BOX-');
	my @seen = @{ $browser->texts('td.name a') };

	$browser->follow('[rel=next]');
	is_deeply(
		[ sort @seen, @{ $browser->texts('td.name a') } ],
		[ map { sprintf 'box-%02d', $_ } 1 .. 60 ],
		'two pages have each match once');
	$browser->follow('[name=q]', q{});
	is_deeply($browser->texts('td.name a'), \@seen, 'a search begins at the first page');
};

subtest 'a refresh' => sub {
	$browser->visit('/portal');
	$browser->type('[name=q]', 'half typ');
	$browser->run('scrollTo(0, 500)');
	$node->query(q{UPDATE crabtel.leases SET slug = 'box-02-renamed' WHERE id = 'box-02'});
	$browser->wait_for('return document.body.textContent.includes("box-02-renamed")');
	is_deeply(
		$browser->run('return [scrollY, document.activeElement.value]'),
		[ 500, 'half typ' ],
		'keeps the place, the focus and what was typed');
};

is_deeply([ $browser->complaints ], [], 'none of that troubled the console');

subtest 'the security policy' => sub {
	$browser->run(
		q{document.body.insertAdjacentHTML("beforeend", '<button id="planted" onclick="wasRun=1">')}
	);
	$browser->click('#planted');
	ok(!$browser->run('return window.wasRun'), 'stops a script that got into a page');
	like(join(q{ }, $browser->complaints), qr/Content Security Policy/, 'and the console tells');
};

subtest 'an EventSource' => sub {
	add_events(1, 30);
	$browser->run(
		q{Object.assign(window, {messages: [], opened: 0});
		  window.source = new EventSource("/v1/sandboxes/box-01/events?follow=1&tail=20");
		  source.onopen = () => opened++;
		  source.addEventListener("event", (event) => messages.push(JSON.parse(event.data).message))});
	$browser->wait_for('return messages.includes("30")');
	add_events(31, 40);
	$browser->wait_for('return messages.includes("40")');

	$node->query('SELECT pg_terminate_backend(:pid)', pid => $node->worker_pid('portal'));
	$browser->wait_for('return source.readyState !== EventSource.OPEN || opened > 1');
	add_events(41, 150);
	$browser->wait_for('return messages.includes("150")');
	add_events(151, 151);
	$browser->wait_for('return messages.includes("151")');
	cmp_ok($browser->run('source.close(); return opened'), '>', 1, 'connects again');
	is_deeply($browser->run('return messages'), [ 11 .. 151 ], 'and has no gap or repeat');
};

subtest 'logging out' => sub {
	$browser->follow('[action="/logout"] button');
	is($browser->text('h1'), 'Log in', 'leads to the form');
	$browser->visit('/audit');
	is($browser->status, 401, 'and pages are closed again');
};

done_testing();
