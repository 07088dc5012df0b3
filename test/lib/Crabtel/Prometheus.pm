# Debian's Prometheus.  new() takes one of:
#   portal => $node, token => $token   to scrape a Crabtel::Portal
#   job => {...}                       to scrape as that entry of scrape_configs says
#   history => $text                   to hold the samples of an OpenMetrics text
package Crabtel::Prometheus;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

use JSON::PP                qw(decode_json encode_json);
use PostgreSQL::Test::Utils qw(append_to_file system_or_bail);

sub ready_path { return '/-/ready'; }

sub command
{
	my ($self) = @_;
	my $dir = $self->{dir};
	my @jobs = $self->{portal} ? $self->_portal_job : $self->{job} // ();

	append_to_file("$dir/prometheus.yml", encode_json({ scrape_configs => \@jobs }));
	if ($self->{history})
	{
		append_to_file("$dir/history", $self->{history});
		system_or_bail(qw(promtool tsdb create-blocks-from openmetrics),
			"$dir/history", "$dir/data");
	}
	return (
		'prometheus', "--config.file=$dir/prometheus.yml",
		"--web.listen-address=127.0.0.1:$self->{port}", "--storage.tsdb.path=$dir/data");
}

sub _portal_job
{
	my ($self) = @_;

	return {
		job_name => 'crabtel',
		scrape_interval => '2s',
		authorization => { credentials => $self->{token} },
		static_configs => [ { targets => [ '127.0.0.1:' . $self->{portal}->http_port ] } ]
	};
}

sub pid { my ($self) = @_; return $self->{pid}; }

# The series that an endpoint such as "query_range" answers with.
sub ask
{
	my ($self, $endpoint, %parameters) = @_;
	my $query = $self->{http}->www_form_urlencode(\%parameters);

	return @{ decode_json($self->request(GET => "/api/v1/$endpoint?$query"))->{data}{result} };
}

# The present values of a metric, by one of its labels.
sub values_by
{
	my ($self, $metric, $label) = @_;

	return { map { $_->{metric}{$label} => $_->{value}[1] } $self->ask(query => query => $metric) };
}

1;
