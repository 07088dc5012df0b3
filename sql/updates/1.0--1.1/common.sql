-- What every update does again: it walks the catalogue, and so finds the new objects.

--@ run OR proargtypes[0] IN

--@ run ALTER TABLE %s REPLICA IDENTITY FULL
