# Debian's Alertmanager, on its own and notifying nobody.
package Crabtel::Alertmanager;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

use JSON::PP                qw(decode_json);
use PostgreSQL::Test::Utils qw(append_to_file);

sub ready_path { return '/-/ready'; }

sub command
{
	my ($self) = @_;

	append_to_file("$self->{dir}/config.yml",
		"route: {receiver: nobody}\nreceivers: [{name: nobody}]\n");
	return (
		'prometheus-alertmanager', "--config.file=$self->{dir}/config.yml",
		"--web.listen-address=127.0.0.1:$self->{port}", '--cluster.listen-address=',
		"--storage.path=$self->{dir}/data");
}

# The alerts of a rule that have not ended.
sub alerts
{
	my ($self, $name) = @_;

	return
	  grep { $_->{labels}{alertname} eq $name }
	  @{ decode_json($self->request(GET => '/api/v2/alerts')) };
}

1;
