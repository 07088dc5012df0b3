# Debian's ClickHouse, with its default settings.  new() takes "files", the folder for file().
# Beside the default user there is "shipper", whose password is "open:sesame".
package Crabtel::ClickHouse;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

use PostgreSQL::Test::Cluster;
use PostgreSQL::Test::Utils qw(append_to_file);

# The running shards of a cluster named "fleet".
sub cluster
{
	my ($class, $count) = @_;
	my @ports = map { PostgreSQL::Test::Cluster::get_free_port() } 1 .. $count;
	my @shards = map { $class->spawn(tcp_port => $_, shard_ports => \@ports) } @ports;

	return map { $_->wait_ready } @shards;
}

sub _cluster_settings
{
	my ($self) = @_;

	return q{} if !$self->{tcp_port};
	my $shards = join q{},
	  map { "<shard><replica><host>127.0.0.1</host><port>$_</port></replica></shard>" }
	  @{ $self->{shard_ports} };

	return "<tcp_port>$self->{tcp_port}</tcp_port>"
	  . "<remote_servers><fleet>$shards</fleet></remote_servers>";
}

sub command
{
	my ($self) = @_;
	my $files = $self->{files} // "$self->{dir}/files";
	my $cluster = $self->_cluster_settings;
	my $rights = '<networks><ip>127.0.0.1</ip></networks>'
	  . '<profile>default</profile><quota>default</quota>';

	append_to_file("$self->{dir}/config.xml", <<~"XML");
		<yandex>
			<logger><level>warning</level><console>1</console></logger>
			<listen_host>127.0.0.1</listen_host>
			<http_port>$self->{port}</http_port>
			$cluster
			<keep_alive_timeout>600</keep_alive_timeout>
			<path>$self->{dir}/data/</path>
			<user_files_path>$files/</user_files_path>
			<mark_cache_size>5368709120</mark_cache_size>
			<timezone>UTC</timezone>
			<users_config>config.xml</users_config>
			<profiles><default/></profiles>
			<quotas><default/></quotas>
			<users>
				<default><password/>$rights</default>
				<shipper><password>open:sesame</password>$rights</shipper>
			</users>
		</yandex>
		XML
	return ('/usr/sbin/clickhouse-server', "--config-file=$self->{dir}/config.xml");
}

sub query
{
	my ($self, $sql) = @_;

	return $self->request(POST => q{/}, content => $sql) =~ s/\n\z//r;
}

1;
