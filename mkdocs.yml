site_name: jaxvol
site_dir: out/site
