"""A Kafka topic as a source of events, each of which counts once.

The server stores each partition's position in the commit that counts its records, and takes a
write only from a consumer that knows the stored position. Kafka's own offsets decide nothing.

- settings.py reads the address and the options.
- topic.py is all that calls librdkafka.
- records.py reads a batch of records as rows, for the same converter that files use.
- sender.py posts a batch with its positions, and deals with bad records.
- consumer.py keeps the partitions at the stored positions, through every kind of fault.
- marks.py finds a group that feeds two servers.
"""
