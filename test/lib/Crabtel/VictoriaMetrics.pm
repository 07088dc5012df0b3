# Debian's VictoriaMetrics, with its default settings.
package Crabtel::VictoriaMetrics;

use strict;
use warnings;

use parent 'Crabtel::PeerServer';

use Carp qw(croak);
use Crabtel::Wait;
use List::Util qw(sum0);

my $CHUNK_BYTES = 1024 * 1024;

sub command
{
	my ($self) = @_;

	return (
		'victoria-metrics',
		"-httpListenAddr=127.0.0.1:$self->{port}",
		"-storageDataPath=$self->{dir}/data");
}

# Import a file whose columns are such as "time:rfc3339", "label:name" and "metric:name".
sub import_csv
{
	my ($self, $path, @columns) = @_;
	my $format = join q{,}, map { "$_:$columns[$_ - 1]" } 1 .. @columns;

	open my $file, '<', $path or croak "could not open $path: $!";
	$self->request(
		POST => "/api/v1/import/csv?format=$format",
		headers => { 'content-length' => -s $path },
		content => sub { sysread($file, my $chunk, $CHUNK_BYTES); $chunk });
	close $file;
	$self->request(GET => '/internal/force_flush');
	return;
}

# The bytes of data and index, once it has $samples and has merged them.
sub merged_bytes
{
	my ($self, $samples) = @_;

	wait_until("$samples samples", sub { $self->_total('vm_rows{type="storage/') == $samples });
	wait_until(
		'one part',
		sub {
			return 0 if $self->_total('vm_active_');
			return 1 if $self->_total('vm_parts{type="storage/') == 1;
			$self->request(GET => '/internal/force_merge');
			return 0;
		});
	return $self->_total('vm_data_size_bytes');
}

# The sum of its own metrics that begin so.
sub _total
{
	my ($self, $prefix) = @_;

	return sum0($self->request(GET => '/metrics') =~ /^\Q$prefix\E.* (\S+)$/mg);
}

1;
