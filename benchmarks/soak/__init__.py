"""Real agents, Mosquitto, ingestors, workers and a database, under a seeded run of faults."""
