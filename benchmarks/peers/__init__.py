"""netmev beside other packages. `worker` runs in the peers' environments, which lack netmev."""
