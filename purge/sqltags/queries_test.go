package sqltags_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/tagevict/tagevict/internal/testing/sqlcache"
)

const blogSchema = `
create domain ids as int[];
create type place as (city text, zip int);
create table authors (id int primary key, team int, email text unique, home place, page_size int, unique (team, id));
create table posts (id int primary key, author int references authors, title text, labels text[], meta jsonb, score int,
	deleted_at timestamptz, shout text generated always as (upper(title)) stored);
create view renamed as select * from posts p(a, b, c);
create view guarded with (security_barrier) as select id, title from posts where deleted_at is null;
create function louder(posts) returns text stable language plpgsql as 'begin return upper($1.title); end';
insert into authors values (1, 1, 'a@x', ('Oslo', 1), 1), (2, 2, 'b@x', ('Rome', 2), 1);
insert into posts values (1, 1, 'cats', '{pets}', '{"likes": [1]}', 1), (2, 1, 'dogs', '{pets}', '{}', 2), (3, 2, 'owls', '{}', '{}', 3);
`

// Each change alters one column, so only the tag of that column can purge the entry.
func TestAnApplicationsQueriesFollowEachColumnTheyUse(t *testing.T) {
	t.Parallel()
	f := newFixture(t, blogSchema)
	type change struct{ column, to, from string }
	var (
		title    = change{"posts set title", "'rats'", "'cats'"}
		labels   = change{"posts set labels", "'{wild}'", "'{pets}'"}
		meta     = change{"posts set meta", `'{"likes": [1, 2]}'`, `'{"likes": [1]}'`}
		score    = change{"posts set score", "9", "1"}
		deleted  = change{"posts set deleted_at", "now()", "null"}
		moved    = change{"posts set author", "2", "1"}
		team     = change{"authors set team", "2", "1"}
		email    = change{"authors set email", "'c@x'", "'a@x'"}
		city     = change{"authors set home.city", "'Bern'", "'Oslo'"}
		pageSize = change{"authors set page_size", "2", "1"}
	)
	for sql, changes := range map[string][]change{
		"select c from posts p(a, b, c) where a = $1":                                                                 {title},
		"select title from posts p(author, id) where id = $1 order by 1":                                              {title, moved},
		"select c from renamed where a = $1":                                                                          {title},
		"select title from guarded where id = $1":                                                                     {title, deleted},
		"select shout from posts where id = $1":                                                                       {title},
		"select p.louder from posts p where id = $1":                                                                  {title},
		"select (home).city from authors where id = $1":                                                               {city},
		"select id from authors where lower(email) = 'a@x' and $1 > 0":                                                {email},
		"select id from posts where id = any($1::ids) and labels @> '{pets}'":                                         {labels},
		"select id from posts where author = $1 and to_tsvector(title) @@ to_tsquery('cat')":                          {title, moved},
		"select count(*) filter (where score > 5), max(title) from posts where author = $1":                           {score, title},
		"select array_agg(id order by score) from posts where author = $1":                                            {score},
		"select percentile_disc(1) within group (order by score) from posts where author = $1":                        {score},
		"select distinct on (author) id from posts where author = $1 order by author, score":                          {score},
		"select id from posts where (score, id) > ($1, 5) order by score, id limit 5":                                 {score},
		"select id from posts where $1::int is null or author = $1 order by 1":                                        {moved},
		"select count(*) from posts where author = $1 group by grouping sets ((labels), ())":                          {labels},
		"select 1 from posts where author = $1 having sum(score) > 5":                                                 {score},
		"select lag(id) over (partition by labels order by id) from posts where author = $1":                          {labels},
		"select l from posts, unnest(labels) l where id = $1":                                                         {labels},
		"select count(l) from posts left join jsonb_array_elements(meta -> 'likes') l on id = $1":                     {meta},
		"select title from posts join unnest($1::int[]) with ordinality u(id, n) using (id)":                          {title},
		"select title from posts natural join authors where team = $1":                                                {title, team},
		"values ((select max(score) from posts where id = $1)), (0)":                                                  {score},
		"values (9 in (select score from posts where author = $1)), (null)":                                           {score},
		"select id from posts order by id limit (select page_size from authors where id = $1)":                        {pageSize},
		"select v from posts, lateral (values (title), (labels[1])) x(v) where id = $1":                               {title, labels},
		"select x from posts, xmltable('/a' passing xmlelement(name a, title) columns x text path '.') where id = $1": {title},

		"select p.id from authors a, lateral (select id from posts where author = a.id order by score limit 1) p where team = $1":                        {score, team, moved},
		"select p.id from authors a, lateral (select id from posts where author = a.id order by id fetch first (page_size) rows only) p where a.id = $1": {pageSize},
		"select (select max(n) from (select count(*) over (rows page_size preceding) n from posts) w) from authors where id = $1":                        {pageSize},
		"select coalesce((select json_agg(p order by id)::text from posts p where author = a.id), '[]') from authors a where team = $1":                  {title, meta, team},
		"select array(select title from posts where author = a.id order by id) from authors a where team = $1":                                           {title, moved},
		"select id from authors a where id = $1 and (page_size, 1) = (select score, 1 from posts where author = a.id order by id limit 1)":               {pageSize, score},
		"select id from authors a where id = $1 and (team = 5 or exists (select from posts where score = a.page_size and id = 1))":                       {pageSize, score},
		"select sum(score) from generate_series(1, 2) g left join posts on id = g and author in (select id from authors where team = $1)":                {score, team, moved},
	} {
		var arg any = 1
		if strings.Contains(sql, "::ids") || strings.Contains(sql, "::int[]") {
			arg = "{1}"
		}
		for _, c := range changes {
			key := fmt.Sprint(sql, " ", c.column)
			mustFollow(t, f, key, sqlcache.Query(f.Pool, sql, arg), "update "+c.column+" = "+c.to+" where id = 1")
			f.Write("update " + c.column + " = " + c.from + " where id = 1")
		}
	}
}
