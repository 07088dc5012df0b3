# Headless Chromium, driven over WebDriver, that looks at the portal of one Crabtel::Portal.
package Crabtel::Browser;

use strict;
use warnings;

use Carp             qw(croak);
use Crabtel::Process qw(kill_family);
use Crabtel::Wait;
use HTTP::Tiny;
use JSON::PP                qw(decode_json encode_json);
use POSIX                   ();
use PostgreSQL::Test::Utils ();

# The first two keep Chromium's own traffic off the network.
my @SWITCHES = (
	'--no-proxy-server', '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
	qw(--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
	  --disable-component-update --disable-sync --disable-dev-shm-usage));

my @drivers;

END
{
	local $? = $?;
	kill_family($_) for @drivers;
}

sub new
{
	my ($class, $node) = @_;
	my $self = bless {
		node => $node,
		base => 'http://127.0.0.1:' . _start_driver(),
		http => HTTP::Tiny->new(
			timeout => $PostgreSQL::Test::Utils::timeout_default,
			map { $_ => undef } qw(proxy http_proxy https_proxy)),
	}, $class;
	my %wanted = (
		'goog:chromeOptions' => {
			args => \@SWITCHES,
			perfLoggingPrefs => { enablePage => \0 }
		},
		'goog:loggingPrefs' => { browser => 'ALL', performance => 'ALL' });

	wait_until('chromedriver', sub { $self->{http}->get("$self->{base}/status")->{success} });
	$self->{base} .=
	  '/session/'
	  . $self->_post('session', capabilities => { alwaysMatch => \%wanted })->{sessionId};
	$self->set_width(1280);
	$self->_post('se/log', type => 'performance');
	return $self;
}

sub _start_driver
{
	my $port = PostgreSQL::Test::Cluster::get_free_port();
	my $pid = fork // croak "could not fork: $!";

	if ($pid == 0)
	{
		exec 'chromedriver', "--port=$port" or POSIX::_exit(127);
	}
	push @drivers, $pid;
	return $port;
}

# A dialog that a page has opened makes the next command die.
sub _post
{
	my ($self, $command, %parameters) = @_;
	my $response =
	  $self->{http}->post("$self->{base}/$command", { content => encode_json(\%parameters) });

	croak "$command: $response->{content}" if !$response->{success};
	return decode_json($response->{content})->{value};
}

sub _devtools
{
	my ($self, $command, %parameters) = @_;

	return $self->_post('goog/cdp/execute', cmd => $command, params => \%parameters);
}

sub _element
{
	my ($self, $selector) = @_;

	return $self->_post('element', using => 'css selector', value => $selector);
}

sub _act_on
{
	my ($self, $selector, $action, %parameters) = @_;
	my ($id) = values %{ $self->_element($selector) };

	return $self->_post("element/$id/$action", %parameters);
}

sub visit
{
	my ($self, $path) = @_;

	return $self->_post('url', url => $self->{node}->url($path));
}

# Run the body of a JavaScript function in the page, and return its result.
sub run
{
	my ($self, $script, @arguments) = @_;

	return $self->_post('execute/sync', script => $script, args => \@arguments);
}

sub wait_for
{
	my ($self, $script, @arguments) = @_;

	return wait_until($script, sub { $self->run($script, @arguments) });
}

# The text of each element that matches.
sub texts
{
	my ($self, $selector) = @_;

	return $self->run(
		'return Array.from(document.querySelectorAll(arguments[0]), (e) => e.textContent)',
		$selector);
}

sub text
{
	my ($self, $selector) = @_;

	return $self->texts($selector)->[0];
}

sub path
{
	my ($self) = @_;

	return $self->run('return location.pathname + location.search');
}

sub status
{
	my ($self) = @_;

	return $self->run('return performance.getEntriesByType("navigation")[0].responseStatus');
}

# A refresh may replace the element between finding it and using it.
sub _despite_refresh
{
	my ($action) = @_;

	until (eval { $action->(); 1 })
	{
		croak $@ if $@ !~ /stale element/;
	}
	return;
}

sub click
{
	my ($self, $selector) = @_;

	return _despite_refresh(sub { $self->_act_on($selector, 'click') });
}

sub type
{
	my ($self, $selector, $text) = @_;

	return $self->_act_on($selector, 'value', text => $text);
}

sub hover
{
	my ($self, $selector) = @_;

	return _despite_refresh(
		sub {
			my $move =
			  { type => 'pointerMove', origin => $self->_element($selector), x => 0, y => 0 };

			$self->_post('actions',
				actions => [ { type => 'pointer', id => 'mouse', actions => [$move] } ]);
		});
}

# Click on something, or press Enter after typing $text into it, and wait for the next page.
sub follow
{
	my ($self, $selector, $text) = @_;

	$self->run('window.isLeft = true');
	defined $text ? $self->type($selector, "$text\x{E007}") : $self->click($selector);
	$self->wait_for('return !window.isLeft && document.readyState === "complete"');
	return;
}

sub set_width
{
	my ($self, $width) = @_;

	return $self->_devtools(
		'Emulation.setDeviceMetricsOverride',
		width => $width,
		height => 800,
		deviceScaleFactor => 1,
		mobile => \0);
}

# 'light' or 'dark', as the reader's system would say.
sub prefer_scheme
{
	my ($self, $scheme) = @_;

	return $self->_devtools('Emulation.setEmulatedMedia',
		features => [ { name => 'prefers-color-scheme', value => $scheme } ]);
}

# What the console has said since the last call, and each request to anywhere but the portal.
# Chromium logs the status of an error page, which is no fault of that page.
sub complaints
{
	my ($self) = @_;
	my $home = $self->{node}->url('/');
	my @console = grep { $_->{level} ne 'DEBUG' } @{ $self->_post('se/log', type => 'browser') };
	my @requested = map { decode_json($_)->{message}{params}{request}{url} }
	  grep { /"Network\.requestWillBeSent"/ }
	  map  { $_->{message} =~ s/[^\x00-\x7f]/?/gr }
	  @{ $self->_post('se/log', type => 'performance') };

	return ((grep { !/responded with a status of 40[0134]/ } map { $_->{message} } @console),
		(grep { !/^(?:\Q$home\E|data:|chrome:)/ } @requested));
}

# All that is wrong with the page that is open, at the width of a phone.
sub flaws
{
	my ($self, $status) = @_;
	my $found = $self->run(
		q{
		const page = document.documentElement;
		const foreign = "body script, body style, img, iframe, [onerror], [onload], [onfocus]";
		return [
			page.scrollWidth > page.clientWidth && `${page.scrollWidth} pixels wide`,
			window.wasRun && "injected script ran",
			...Array.from(document.querySelectorAll(foreign), (e) => e.outerHTML),
			...Array.from(document.links, (a) => a.origin !== location.origin && a.href),
		].filter(Boolean);
	});

	push @$found, 'status ' . $self->status if $self->status != ($status // 200);
	return [ @$found, $self->complaints ];
}

1;
