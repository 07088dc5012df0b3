# Debian's ClickHouse, with its default settings.  new() takes "files", the folder for file().
package Crabtel::ClickHouse;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

use PostgreSQL::Test::Utils qw(append_to_file);

sub command
{
	my ($self) = @_;

	append_to_file("$self->{dir}/config.xml", <<~"XML");
		<yandex>
			<logger><level>warning</level><console>1</console></logger>
			<listen_host>127.0.0.1</listen_host>
			<http_port>$self->{port}</http_port>
			<keep_alive_timeout>600</keep_alive_timeout>
			<path>$self->{dir}/data/</path>
			<user_files_path>$self->{files}/</user_files_path>
			<mark_cache_size>5368709120</mark_cache_size>
			<timezone>UTC</timezone>
			<users_config>config.xml</users_config>
			<profiles><default/></profiles>
			<quotas><default/></quotas>
			<users>
				<default>
					<password/>
					<networks><ip>127.0.0.1</ip></networks>
					<profile>default</profile>
					<quota>default</quota>
				</default>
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
