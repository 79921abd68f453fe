-- Sends each change of a row to tagevict's webhook through pg_net. See webhook.md.
-- For wide rows, leave large columns out: to_jsonb(new) - 'description', and the same for old.
create schema cache_hook;
create table cache_hook.settings (url text not null, token text not null);
insert into cache_hook.settings values ('http://127.0.0.1:8080/api/hooks/cache', 'secret');

create function cache_hook.send() returns trigger
language plpgsql security definer set search_path = '' as $$
begin
  perform net.http_post(
    url := s.url,
    headers := jsonb_build_object('Content-Type', 'application/json', 'Authorization', 'Bearer ' || s.token),
    body := jsonb_build_object(
      'type', tg_op, 'schema', n.nspname, 'table', c.relname,
      'record', to_jsonb(new), 'old_record', to_jsonb(old)))
  from cache_hook.settings s, pg_class c join pg_namespace n on n.oid = c.relnamespace
  where c.oid = coalesce(pg_partition_root(tg_relid), tg_relid);
  return null;
end $$;

create trigger purge_cache after insert or update or delete on products
for each row execute function cache_hook.send();
