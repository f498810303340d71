"""The database, which is the truth. The bus only carries news of what is in it.

Start with `store.Store`, through which the services read and write, and `schema`, which defines the tables. The other
modules each hold the queries for one kind of record. Every query is a plain function whose first argument, `session`,
is the open transaction, so that several can be committed together.
"""
