# Debian's Prometheus, scraping a Crabtel::Portal: new(portal => $node, token => $token).
package Crabtel::Prometheus;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

use JSON::PP                qw(decode_json);
use PostgreSQL::Test::Utils qw(append_to_file);

sub ready_path { return '/-/ready'; }

sub command
{
	my ($self) = @_;
	my $port = $self->{portal}->http_port;

	append_to_file("$self->{dir}/prometheus.yml", <<~"YAML");
		scrape_configs:
		  - job_name: crabtel
		    scrape_interval: 2s
		    authorization: {credentials: $self->{token}}
		    static_configs: [{targets: ['127.0.0.1:$port']}]
		YAML
	return (
		'prometheus',
		"--config.file=$self->{dir}/prometheus.yml",
		"--web.listen-address=127.0.0.1:$self->{port}",
		"--storage.tsdb.path=$self->{dir}/data");
}

# The present values of a metric, by one of its labels.
sub values_by
{
	my ($self, $metric, $label) = @_;
	my $answer = decode_json($self->request(GET => "/api/v1/query?query=$metric"));

	return { map { $_->{metric}{$label} => $_->{value}[1] } @{ $answer->{data}{result} } };
}

1;
